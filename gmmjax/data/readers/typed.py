"""Stata and Parquet files, which record the type of each column."""

from typing import IO

import numpy as np
import pandas as pd

from gmmjax.data.readers import files
from gmmjax.data.readers.options import ReadOptions, clean_name

_CELLS_A_BATCH = 5 * 10**6


def read_stata(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    """Variables keep the numbers that Stata computes with: labels and date formats are for display."""
    batches = []
    with (
        files.blaming("Stata file"),
        pd.read_stata(file, convert_categoricals=False, convert_dates=False, iterator=True) as reader,
    ):
        stored = list(reader.variable_labels())
        wanted = [stored[place] for place in options.positions([*map(clean_name, stored)])]
        size = max(_CELLS_A_BATCH // max(len(stored), 1), 1)
        try:
            while len(batch := reader.read(size)[wanted]):
                batches.append(batch.copy())
                files.check_cells(sum(map(len, batches)), len(wanted))
        except StopIteration:
            pass
    return _tidied(pd.concat(batches), options) if batches else pd.DataFrame()


def read_parquet(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    with files.blaming("Parquet file"):
        source = parquet.ParquetFile(file)
        stored = [name for name in source.schema_arrow.names if not name.startswith("__index_level_")]
        # Of an evenly spaced index, such as years, pandas stores only the ends and the step.
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (source.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *stored)
        }
        stored += ranges
        wanted = [stored[place] for place in options.positions([*map(clean_name, stored)])]
        files.check_cells(source.metadata.num_rows, len(wanted))
        table = source.read([name for name in wanted if name not in ranges])
        for place, field in enumerate(table.schema):
            if pa.types.is_decimal(field.type):
                table = table.set_column(place, field.name, table[place].cast(pa.float64()))
        frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    for name, values in ranges.items():
        if name in wanted and len(values) == len(frame):
            frame[name] = values
    return _tidied(frame, options)


def _tidied(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    columns = {clean_name(name): _widened(column, options) for name, column in frame.items()}
    return pd.DataFrame(columns).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _widened(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Narrow types overflow in a formula: as a byte, 12 squared is -112."""
    if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
        return column.astype(np.int64)
    content = pd.api.types.infer_dtype(column, skipna=True)
    if column.dtype.kind == "f" or (column.dtype == object and content == "boolean"):
        return column.astype(np.float64)
    if content == "string":
        text = column.str.strip()
        return text.mask(text.isin(["", ".", *options.missing]))
    return column
