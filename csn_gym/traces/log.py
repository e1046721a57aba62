"""A request log, once it has been read."""

from dataclasses import dataclass

from csn_gym._util.aliases import Array

NOBODY = -1


@dataclass(frozen=True, eq=False)
class Log:
    """A request log in time order. Items and users are numbered as they first appear."""

    items: Array  # (rows,)
    users: Array | None  # (rows,) NOBODY in a row without a user
    sizes: Array | None  # (rows,) 0 in a row without a size
    notes: dict[str, str]  # how the file was understood
    dropped: dict[str, int]  # rows, by reason
    doubts: list[str]  # about how it was understood
