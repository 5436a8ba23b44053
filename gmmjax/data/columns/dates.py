"""Turning columns of text into dates, where only one reading is possible."""

import contextlib

import pyarrow as pa
import pyarrow.compute as pc

_YEAR_FIRST = r"^\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?$"
_YEAR_LAST = r"^(?P<first>\d\d?|[a-z]+)[-/. ]*(?P<second>\d\d?|[a-z]+)[-/., ]*(?P<year>\d{4})$"
_HAS_THREE_PARTS = r"^(\d\d?[-/.]\d\d?[-/.]\d{4}|.*[a-z]{3}.*)$"
_MONTHS = "january february march april may june july august september october november december"
_NUMBERS = {name[:end]: number for number, name in enumerate(_MONTHS.split(), 1) for end in (3, None)}
_NUMBERS |= {f"{number:0{width}}": number for number in range(1, 13) for width in (1, 2)}


def as_dates(cells: pa.Array) -> pa.Array | None:
    """Timestamps, or None unless every cell is a date and the order of day and month is certain.

    >>> as_dates(pa.array(["01/02/2020", "13/02/2020"]))[0].as_py()
    datetime.datetime(2020, 2, 1, 0, 0)
    >>> as_dates(pa.array(["01/02/2020", "01/03/2020"])) is None
    True
    """
    if _all_match(cells, _YEAR_FIRST):
        return _timestamps(pc.replace_substring(cells, "/", "-"))
    cells = pc.utf8_lower(cells)
    if not (_all_match(cells, _HAS_THREE_PARTS) and _all_match(cells, _YEAR_LAST)):
        return None
    parts = pc.extract_regex(cells, _YEAR_LAST).to_pylist()
    readings = []
    for month, day in (("first", "second"), ("second", "first")):
        iso = [part and f"{part['year']}-{_NUMBERS.get(part[month], 0):02}-{part[day]:0>2}" for part in parts]
        if (dates := _timestamps(pa.array(iso, pa.string()))) is not None:
            readings.append(dates)
    return readings[0] if len(readings) == 1 else None


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _timestamps(cells: pa.Array) -> pa.Array | None:
    with contextlib.suppress(pa.ArrowInvalid):
        return cells.cast(pa.timestamp("us"))
    return None
