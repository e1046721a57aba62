"""Parquet, through PyArrow."""

from pathlib import Path
from typing import Any

from csn_gym._util.extras import require
from csn_gym.traces.roles import choose_columns
from csn_gym.traces.sample import SAMPLE_ROWS
from csn_gym.traces.table import CHUNK_ROWS, Table, check_length


def recognises(head: bytes) -> bool:
    may_be_text = b"\n" in head[:8] or head[4:5].isalnum()
    return head.startswith(b"PAR1\x15") or (head.startswith(b"PAR1") and not may_be_text)


def _as_text(column: Any) -> list[str]:
    import pyarrow as pa

    if pa.types.is_timestamp(column.type):  # As a number, it keeps every digit and needs no time zone.
        column = column.cast(pa.int64())
    is_binary = pa.types.is_binary(column.type) or pa.types.is_fixed_size_binary(column.type)
    if is_binary or pa.types.is_nested(column.type):
        return ["" if value is None else str(value) for value in column.to_pylist()]
    return list(column.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False))


def read(path: Path, named: dict[str, str]) -> Table:
    require("logs", "a Parquet file", "pyarrow")
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
            check_length(file.metadata.num_rows)
            first = next(file.iter_batches(SAMPLE_ROWS), None)
            if first is None or not first.num_rows or not first.num_columns:
                raise ValueError("it has no requests")
            header = first.schema.names
            sample = list(zip(*map(_as_text, first.columns), strict=True))
            table = Table("Parquet", choose_columns(header, sample, named))
            names = {role: header[i] for role, i in table.columns.index.items()}
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(set(names.values())), use_threads=False):
                table.add({role: _as_text(batch[name]) for role, name in names.items()})
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"it is a damaged or compressed Parquet file ({str(error)[:200]})") from None
    return table
