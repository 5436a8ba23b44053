"""What every reader hands over, and the one way in which that becomes a frame."""

import unicodedata
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gmmjax.data.options import ReadOptions

#: Beyond this, a float cannot tell neighbouring integers apart.
LARGEST_EXACT = 2**53
#: After a column of this many bytes, Arrow is asked to give back the memory that it has freed.
_LONG_COLUMN = 2**19
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


class Table(NamedTuple):
    """Columns in the types that the file gave them, and each row's number in the file."""

    rows: pd.Index
    columns: dict[str, pa.ChunkedArray]


def as_frame(table: Table, options: ReadOptions) -> pd.DataFrame:
    """The table with its missing codes blanked and its numbers widened. Empties ``table`` to spare memory."""
    columns = {}
    for name in list(table.columns):
        series = _series(table.columns.pop(name), options.missing, name in options.text)
        columns[name] = series.set_axis(table.rows)
        if series.nbytes >= _LONG_COLUMN:
            pa.default_memory_pool().release_unused()
    return pd.DataFrame(columns, index=table.rows.rename("row"))


def blanked(values: pa.ChunkedArray, missing: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(missing, pa.scalar(None, values.type), values)


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _series(values: pa.ChunkedArray, missing: Sequence[str], as_text: bool) -> pd.Series:
    if pa.types.is_dictionary(values.type):
        return _categories(values, missing, as_text)
    if is_text(values.type):
        return _clean_text(values, missing, as_text).to_pandas()
    if pa.types.is_integer(values.type):
        values = _integers(values, _numbers_among(missing))
    elif pa.types.is_floating(values.type):
        values = _floats(values.to_numpy(), _numbers_among(missing), widen=not as_text)
    if as_text:
        return values.cast(pa.large_string()).to_pandas()
    if pa.types.is_null(values.type) or (pa.types.is_boolean(values.type) and values.null_count):
        values = values.cast(pa.float64())
    if pa.types.is_integer(values.type) and _has_long_integers(values):
        return values.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get)
    return values.to_pandas(date_as_object=False)


def _categories(values: pa.ChunkedArray, missing: Sequence[str], as_text: bool) -> pd.Series:
    """A dictionary's labels are cleaned as a plain column's cells are, and keep their order."""
    stored = values.to_pandas().array
    labels = _series(
        pa.chunked_array([pa.array(stored.categories, values.type.value_type)]), missing, as_text
    )
    new_codes, kept = pd.factorize(labels)
    return pd.Series(pd.Categorical.from_codes(np.append(new_codes, -1)[stored.codes], kept, stored.ordered))


def _clean_text(cells: pa.ChunkedArray, missing: Sequence[str], as_text: bool) -> pa.ChunkedArray:
    cells = pc.utf8_trim_whitespace(cells)
    if pc.all(pc.string_is_ascii(cells)).as_py() is False:
        distinct = pc.unique(cells).drop_null()
        composed = [unicodedata.normalize("NFC", text) for text in distinct.to_pylist()]
        cells = pa.array(composed, pa.large_string()).take(pc.index_in(cells, distinct))
    gaps = ["", ".", *missing]
    if (codes := _numbers_among(missing)) and not as_text:  # numbers stored as text
        distinct = pc.unique(cells).drop_null()
        numbers = distinct.filter(pc.match_substring_regex(distinct, _PLAIN_NUMBER)).to_pylist()
        gaps += [text for text in numbers if _numbers_among([text]) & codes]
    return blanked(cells, pc.is_in(cells, pa.array(gaps, cells.type)))


def _numbers_among(codes: Sequence[str]) -> set[Decimal]:
    """A numeric code is missing however the file spells it: -99, -99.0 or -9.9e1."""
    numbers = set()
    for code in codes:
        try:
            number = Decimal(code)
        except InvalidOperation:
            continue
        if not number.is_nan() and "_" not in code:
            numbers.add(number)
    return numbers


def _integers(values: pa.ChunkedArray, codes: set[Decimal]) -> pa.ChunkedArray:
    """In 64 bits, since narrow types overflow in arithmetic: as a byte, 12 squared is -112."""
    is_unsigned = (pc.max(values).as_py() or 0) >= 2**63
    values = values.cast(pa.uint64() if is_unsigned else pa.int64())
    low, high = (0, 2**64) if is_unsigned else (-(2**63), 2**63)
    whole = [int(code) for code in codes if low <= code < high and code == code.to_integral_value()]
    return blanked(values, pc.is_in(values, pa.array(whole, values.type))) if whole else values


def _has_long_integers(values: pa.ChunkedArray) -> bool:
    return any(abs(end or 0) > LARGEST_EXACT for end in pc.min_max(values).as_py().values())


def _floats(values: np.ndarray, codes: set[Decimal], widen: bool) -> pa.ChunkedArray:
    """Widening is exact, so a model can still see that a column was stored in single precision."""
    gaps = np.isnan(values)
    with np.errstate(over="ignore", invalid="ignore"):
        for code in codes:
            gaps |= _equal_as_stored(values, float(code))
        stored = values.astype(np.float64 if widen else np.promote_types(values.dtype, np.float32))
    return pa.chunked_array([pa.array(stored, mask=gaps)])


def _equal_as_stored(values: np.ndarray, code: float) -> np.ndarray:
    """Single precision holds -99.9 as -99.90000153, which may since have been widened or exported."""
    stored = values.dtype.type(code)
    if np.isinf(stored) != np.isinf(code):
        return np.zeros(len(values), bool)
    equal, single = values == stored, np.float32(code)
    # A code with more digits than single precision holds would be mistaken for its neighbours.
    was_rounded = float(single) != code and float(f"{single:.6g}") == code
    if values.dtype == np.float64 and was_rounded:
        equal |= np.isin(values, [float(f"{float(single):.{digits}g}") for digits in range(7, 18)])
    return equal
