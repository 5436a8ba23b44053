"""Stata files."""

import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from gmmjax.data import limits
from gmmjax.data.columns.table import Table
from gmmjax.data.options import ReadOptions, clean_name
from gmmjax.data.readers import files

_BYTES_A_BATCH = 2**24


class _Reader(StataReader):
    """Measures long strings (strL) first: the file stores each once, and pandas copies it to every row."""

    def __init__(self, file: files.OpenFile) -> None:
        super().__init__(file.contents, convert_categoricals=False, convert_dates=False)
        self.wanted: list[str] = []
        self._text_bytes, self._most_bytes = 0, limits.allowance(file.size_on_disk)

    @property
    def n_rows(self) -> int:
        return int(self._nobs)

    def _insert_strls(self, data: pd.DataFrame) -> pd.DataFrame:
        for name, kind in zip(data.columns, self._typlist, strict=True):
            if kind == "Q" and name in self.wanted:
                self._text_bytes += sum(len(self.GSO[str(key)]) for key in data[name])
            elif kind == "Q":
                data[name] = 0  # the key of the empty string
        limits.check_text(self._text_bytes, self._most_bytes)
        return super()._insert_strls(data)


def read(file: files.OpenFile, options: ReadOptions) -> Table:
    """Variables keep the numbers that Stata computes with: labels and date formats are for display."""
    with files.blaming("Stata file"), _Reader(file) as reader:
        stored = list(reader.variable_labels())
        reader.wanted = [stored[place] for place in options.positions([*map(clean_name, stored)])]
        n_rows = reader.n_rows
        if n_rows * len(stored) > file.size:
            raise EOFError("it is too short for its rows")
        limits.check_cells(n_rows, len(reader.wanted))
        stride = max(_BYTES_A_BATCH * n_rows // file.size, 1)
        chunks: dict[str, list[pa.Array]] = {name: [] for name in reader.wanted}
        for start in range(0, n_rows if chunks else 0, stride):
            batch = reader.read(stride)
            if len(batch) < min(stride, n_rows - start):
                raise EOFError("rows are lacking")
            for name, column in chunks.items():
                column.append(pa.array(batch[name].to_numpy(copy=True), from_pandas=True))
        columns = {clean_name(name): _joined(column) for name, column in chunks.items() if column}
    return Table(pd.RangeIndex(1, n_rows + 1), columns)


def _joined(chunks: list[pa.Array]) -> pa.ChunkedArray:
    """A batch of integers with a gap comes as floats, which hold all of Stata's integers exactly."""
    if len({chunk.type for chunk in chunks}) > 1:
        chunks = [chunk.cast(pa.float64()) for chunk in chunks]
    return pa.chunked_array(chunks)
