"""A table of calibration poses, read as spreadsheets and people save it."""

import csv
import difflib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gr_afdm.errors import AfdmError, log
from gr_afdm.settings.sections import DirectPath
from gr_afdm.settings.tables import validate
from gr_afdm.system.files import PathLike, expanded, read_text, shipped

COLUMNS = ("recording", "aoa_deg", "aod_deg", "range_m")
NAME_THEM = f"A row must name the columns {', '.join(COLUMNS)}."
MOST_POSES = 200
_NUMERALS = str.maketrans(",−–", ".--")  # as spreadsheets in some locales write them
_SAME_AS_RANGE = ("distance_m", "length_m")
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|median|count|min|max|std\.? ?(dev)?|stdev)s?\.?:?",
    re.I,
)


class Pose(NamedTuple):
    name: str  # for messages
    path: DirectPath
    recording: Path | None


def _key(heading: str) -> str:
    """Return a heading such as "AoA (degrees)" or "Range [m]" as a column's name."""
    key = "_".join(re.findall(r"[a-z0-9]+", heading.lower()))
    return re.sub(r"^(ao[ad])(_deg(rees?)?)?$", r"\1_deg", key)


def _rows(text: str, source: str) -> list[tuple[int, list[str]]]:
    """Return the rows that hold something, from the header on, each with its line's number."""
    lines = text.split("\n")
    headers = (
        (number, delimiter)
        for number, line in enumerate(lines)
        for delimiter in ";\t,"
        if "aoa_deg" in map(_key, line.split(delimiter))
        and (delimiter in line or ("," not in line and "\t" not in line))
    )
    first, delimiter = next(headers, (None, ","))
    if first is None:
        raise AfdmError(f"{source} has no column aoa_deg. {NAME_THEM}")
    lines = [
        line if number == first or (number > first and not re.match(r'\s*"?#', line)) else ""
        for number, line in enumerate(lines)
    ]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise AfdmError(
            f"{source} is no table: {error}. Check its quotes, or save it as CSV."
        ) from None
    return [(number, row) for number, row in rows if any(row)]


def _columns(headings: list[str], needed: list[str], source: str) -> list[str]:
    keys = [_key(heading) for heading in headings]
    for number, key in enumerate(keys):
        if key in _SAME_AS_RANGE and "range_m" not in keys:
            log.warning(f"{source}: the column {headings[number]!r} is taken as range_m.")
            keys[number] = "range_m"
    if missing := [key for key in needed if key not in keys]:
        raise AfdmError(f"{source} has no column {missing[0]}. {NAME_THEM}")
    for key, heading in zip(keys, headings, strict=True):
        if key in COLUMNS and keys.count(key) > 1:
            raise AfdmError(f"{source} has the column {key} twice.")
        close = difflib.get_close_matches(key, [c for c in COLUMNS if c not in keys], 1)
        if "range_m" not in keys and re.search(r"dist|length|^(?!height).*_([cm]?m|f(ee)?t)$", key):
            close = ["range_m"]
        if key not in COLUMNS and close:
            raise AfdmError(f"{source} has an unknown column {heading!r}. Did you mean {close[0]}?")
        if heading and key not in COLUMNS:
            log.warning(f"{source}: the column {heading!r} is not understood, and is not used.")
    return keys


def _sums_the_rest(poses: list[Pose]) -> bool:
    """Return whether the last pose's values are the sums of the others', as no real pose's are."""
    *rest, last = ([p.path.aoa_deg, p.path.aod_deg, p.path.range_m or 0] for p in poses)
    return len(rest) > 1 and last[2] > 0 and np.allclose(np.sum(rest, axis=0), last, atol=0.01)


def read_poses(
    name: PathLike, live: bool, has_aod: bool, range_m: float | None = None
) -> list[Pose]:
    """Return the poses in a CSV file, or in the shipped one of that name.

    `range_m` is for rows without one. `live` poses are yet to be taken, and need no recordings.
    """
    file, own = expanded(name), shipped("calibration") / f"{str(name).lower()}.csv"
    file, source = own if not file.is_file() and own.is_file() else file, f"poses {name}"
    rows = _rows(read_text(file), source)
    if not 2 <= len(rows) <= MOST_POSES + 1:
        raise AfdmError(f"{source} must have a row of headings, then 1 to {MOST_POSES} poses.")
    needed = [*["recording"] * (not live), "aoa_deg", *["aod_deg"] * has_aod]
    keys, poses = _columns(rows[0][1], needed, source), list[Pose]()
    for number, row in rows[1:]:
        where = f"{source}, line {number}"
        label = next(filter(None, row))
        is_note = len(needed) > 1 and sum(map(bool, row)) == 1 and " " in label
        if is_note or (_SUMMARY.fullmatch(label) and not any(file.parent.glob(f"{label}.*"))):
            log.warning(f"{where} is a summary or a note ({label}), and is no pose.")
            continue
        if any(row[len(keys) :]):
            raise AfdmError(
                f"{where} has more values than there are columns. With commas between values, "
                "write decimals with a point."
            )
        cells = {key: cell for key, cell in zip(keys, row, strict=False) if key in COLUMNS and cell}
        if missing := [key for key in needed if key not in cells]:
            raise AfdmError(f"{where} has no {missing[0]}.")
        recording = cells.pop("recording", "").replace("\\", "/")
        values = {
            key: re.sub(r"\s*(°|deg|m)$", "", cell).translate(_NUMERALS)
            for key, cell in cells.items()
        }
        far = values.get("range_m", "").lower() in ("far", "inf")
        given = {"aod_deg": 0, "range_m": range_m, **values, **({"range_m": None} if far else {})}
        path = validate(DirectPath, given, where)
        place = file.parent / expanded(recording) if recording and not live else None
        if place and place in [pose.recording for pose in poses]:
            raise AfdmError(f"{where} names {recording} again. Each pose needs its own recording.")
        poses.append(Pose(f"{len(poses) + 1} (line {number})", path, place))
    if not poses:
        raise AfdmError(f"{source} has no poses under its headings.")
    if live and _sums_the_rest(poses):
        raise AfdmError(f"{source}: pose {poses[-1].name} looks like a row of totals. Delete it.")
    if live and "recording" in keys:
        log.warning(f"the poses are taken live, so the column recording of {name} is not used.")
    return poses
