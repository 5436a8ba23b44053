"""Parquet files."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from gmmjax.data import limits
from gmmjax.data.columns.numbers import as_numbers
from gmmjax.data.columns.table import Table
from gmmjax.data.options import ReadOptions, clean_name
from gmmjax.data.readers import files

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, ParquetFile

_BYTES_A_BATCH = 2**26


def read(file: files.OpenFile, options: ReadOptions) -> Table:
    from pyarrow import parquet

    with files.blaming("Parquet file"):
        source = parquet.ParquetFile(file.contents)
        n_rows = source.metadata.num_rows
        stored = [name for name in source.schema_arrow.names if not name.startswith("__index_level_")]
        # Of an evenly spaced index, such as years, pandas stores only the ends and the step.
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (source.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *stored)
        }
        stored += [name for name, values in ranges.items() if len(values) == n_rows]
        wanted = [stored[place] for place in options.positions([*map(clean_name, stored)])]
        limits.check_cells(n_rows, len(wanted))
        names = [name for name in wanted if name not in ranges]
        _check_expansion(source, names, limits.allowance(file.size_on_disk))
        columns = {
            clean_name(name): pa.chunked_array([ranges[name]]) if name in ranges else _column(source, name)
            for name in wanted
        }
    return Table(pd.RangeIndex(1, n_rows + 1), columns)


def _column(source: "ParquetFile", name: str) -> pa.ChunkedArray:
    """One at a time, since Arrow keeps the buffers of every column that it reads together."""
    table = source.read([name], use_threads=False)
    table.validate(full=True)
    if len(table) != source.metadata.num_rows:
        raise EOFError("rows are lacking")
    return _plain(table[name])


def _plain(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Decimals as numbers, by way of their digits so that none is lost, and bytes as text if they are."""
    if pa.types.is_decimal(values.type):
        return as_numbers(values.cast(pa.string()))
    if str(values.type) in ("string_view", "binary", "large_binary", "binary_view"):
        with contextlib.suppress(pa.ArrowInvalid):
            return values.cast(pa.large_string())
    return values


def _check_expansion(source: "ParquetFile", names: Sequence[str], most_bytes: int) -> None:
    """The file stores a repeated string once, and a list is many values in one cell."""
    n_values, n_bytes, texts = 0, 0, []
    for group in range(source.num_row_groups):
        described = source.metadata.row_group(group)
        for chunk in map(described.column, range(described.num_columns)):
            path = chunk.path_in_schema
            name = path if path in names else next((n for n in names if path.startswith(f"{n}.")), None)
            if name is not None:
                n_values += chunk.num_values
                if "BYTE_ARRAY" in chunk.physical_type:
                    texts.append((group, name, chunk))
    limits.check_cells(n_values // max(len(names), 1), len(names))
    limits.check_text(sum(chunk.total_uncompressed_size for *_, chunk in texts), most_bytes)
    # No value is longer than its chunk, and the values of a dictionary column are never copied.
    texts = [item for item in texts if not pa.types.is_dictionary(source.schema_arrow.field(item[1]).type)]
    if sum(chunk.total_uncompressed_size * chunk.num_values for *_, chunk in texts) <= most_bytes:
        return
    for group, name, chunk in texts:
        values_a_row = max(chunk.num_values // max(source.metadata.row_group(group).num_rows, 1), 1)
        stride = max(_safe_values(chunk) // values_a_row, 1)
        for batch in source.iter_batches(stride, [group], [chunk.path_in_schema], use_threads=False):
            n_bytes += batch[name].nbytes - 4 * len(batch)  # less the offsets
            limits.check_text(n_bytes, most_bytes)


def _safe_values(chunk: "ColumnChunkMetaData") -> int:
    """How many values to measure at once, if each could be as long as the whole chunk."""
    is_ordinary = chunk.total_uncompressed_size < limits.MAX_RATIO * chunk.total_compressed_size
    return min(max(_BYTES_A_BATCH // max(chunk.total_uncompressed_size, 1), 64 if is_ordinary else 1), 2**16)
