"""Rows of named values as HTML, which is how a notebook shows them."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

MOST_ROWS = 200


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, (list, tuple)):
        return ", ".join(map(_text, value))
    return "" if value is None else html.escape(str(value))


def _line(tag: str, values: Iterable[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(value)}</{tag}>" for value in values) + "</tr>"


def html_table(rows: Sequence[Mapping[str, Any]], caption: str = "") -> str:
    """Return a table without the columns that no row fills."""
    keys = dict.fromkeys(key for row in rows for key in row)
    filled = [key for key in keys if any(row.get(key) is not None for row in rows)]
    lines = [_line("td", map(row.get, filled)) for row in rows[:MOST_ROWS]]
    caption += f" (the first {MOST_ROWS} rows of {len(rows)})" * (len(rows) > MOST_ROWS)
    return (
        f"<table><caption>{_text(caption)}</caption>{_line('th', filled)}{''.join(lines)}</table>"
    )


def flattened(value: Any, name: str = "") -> list[dict[str, Any]]:
    """Return nested tables as rows of a key, such as `path[1].aoa_deg`, and its value."""
    if isinstance(value, Mapping):
        named = {f"{name}.{key}".lstrip("."): item for key, item in value.items()}
    elif isinstance(value, (list, tuple)) and value and isinstance(value[0], Mapping):
        named = {f"{name}[{number}]": item for number, item in enumerate(value, 1)}
    else:
        return [{"key": name, "value": value}]
    return [row for key, item in named.items() for row in flattened(item, key)]
