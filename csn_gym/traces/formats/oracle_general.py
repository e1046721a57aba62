"""libCacheSim's oracleGeneral: binary records with no header."""

from pathlib import Path

import numpy as np

from csn_gym._util.text import pieces
from csn_gym.traces.roles import choose_columns
from csn_gym.traces.table import CHUNK_ROWS, Table

HEADER = ("time", "id", "size", "next")
RECORD = np.dtype(list(zip(HEADER, ("<u4", "<u8", "<u4", "<i8"), strict=True)))


def recognises(head: bytes) -> bool:
    """Each next access must be a request's number, or the mark for never. Text has neither there."""
    records = np.frombuffer(head, RECORD, len(head) // RECORD.itemsize)
    following = records["next"]
    plausible = ((following >= -2) & (following < 2**35)) | (following == 2**63 - 1)
    return len(records) > 1 and bool(plausible.all() and following.any() and records["id"].any())


def read(path: Path, named: dict[str, str]) -> Table:
    columns = choose_columns(HEADER, [HEADER], named, known={"item": 1, "time": 0, "size": 2})
    table = Table("libCacheSim's oracleGeneral", columns)
    for piece in pieces(path, CHUNK_ROWS * RECORD.itemsize):
        count, rest = divmod(len(piece), RECORD.itemsize)
        table.dropped["cut short"] += bool(rest)
        if count:
            records = np.frombuffer(piece, RECORD, count)
            table.add({role: records[HEADER[i]].copy() for role, i in table.columns.index.items()})
    return table
