"""The table of the paper's equations agrees with the docstrings."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "equations.md").read_text(encoding="utf-8")
UNNUMBERED = {"Prefix": "prefix", "Algorithm 1": "Algorithm 1", "RMSE, NMSE": "RMSE and NMSE"}
ROWS = [
    (label, re.findall(r"`([\w/]+\.py:[\w.]+)`", functions))
    for label, functions in re.findall(r"^\| (.+?) \| .+? \| (.+?) \| .+ \|$", PAGE, re.MULTILINE)
    if label != "Eq."
]


def docstring(place):
    file, name = place.split(":")
    node = ast.parse((ROOT / "gr_afdm" / file).read_text(encoding="utf-8"))
    for part in name.split("."):
        node = {getattr(child, "name", None): child for child in node.body}[part]
    return " ".join((ast.get_docstring(node) or "").split())


def cited(text):
    """Return the labels in citations such as "Eq. (12)" and "Eq. (5), (7) and (8)"."""
    citations = re.findall(r"Eq\. \(\d+\)(?:(?:,| and) \(\d+\))*", text)
    return re.findall(r"\(\d+\)", " ".join(citations))


def test_every_equation_has_one_row_that_names_a_function():
    wanted = [*(f"({number})" for number in range(1, 25)), *UNNUMBERED]
    assert sorted(label for label, places in ROWS if places) == sorted(wanted)


@pytest.mark.parametrize(
    ("label", "place"), [(label, place) for label, places in ROWS for place in places]
)
def test_each_function_cites_its_equation(label, place):
    text = docstring(place)
    if label in UNNUMBERED:
        assert UNNUMBERED[label] in text
    else:
        assert label in cited(text)
