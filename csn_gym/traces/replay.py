"""Cut a request log into blocks of slots, and replay them."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config
from csn_gym.model.demand import IDLE
from csn_gym.traces.log import NOBODY, Log
from csn_gym.traces.users import by_falling_count, network_users

LEAST_PAST = 0.2  # Of the rows up to a replay's end, at least this share comes before it.


def _rows(part: tuple[float, float], n_rows: int) -> slice:
    return slice(*(round(edge * n_rows) for edge in part))


def _known_and_replayed(config: Config, log: Log) -> tuple[slice, slice]:
    """The rows from which the library, the sizes and the users' loads are taken, and the rows to replay."""
    n_rows = len(log.items)
    replayed = _rows(config.trace_part, n_rows)
    if config.trace_library_part or config.trace_foresight:
        return _rows(config.trace_library_part or (0, 1), n_rows), replayed
    start = max(replayed.start, round(LEAST_PAST * replayed.stop))
    if log.sizes is not None:  # Every file needs its size from the first block on.
        fills_library = int(np.argmax(log.items == config.n_files - 1))
        start = min(max(start, fills_library + 1), replayed.stop)
    return slice(0, start), slice(start, replayed.stop)


def _item_sizes(log: Log, rows: slice) -> Array:
    """Each item's largest size in these rows, since a request may be for a part. Else the median."""
    assert log.sizes is not None
    sizes = np.zeros(log.items.max() + 1)
    np.maximum.at(sizes, log.items[rows], log.sizes[rows])
    is_stated = sizes > 0
    return np.where(is_stated, sizes, np.median(sizes[is_stated]) if is_stated.any() else 1.0)


def _block_starts(users: Array, n_users: int, n_slots: int) -> Array:
    """The first row of each block, and the row after the last block.

    A block ends just before any user's request number T + 1, so blocks never overlap in time.
    """
    overflow = np.full(len(users) + 1, len(users) + 1, np.int32)
    order = np.argsort(users, kind="stable").astype(np.int32)
    for rows in np.split(order, np.cumsum(np.bincount(users, minlength=n_users))[:-1]):
        if len(rows) >= n_slots:
            overflow[rows[: len(rows) - n_slots + 1]] = np.append(rows[n_slots:], len(users))
    end = np.minimum.accumulate(overflow[::-1])[::-1]
    starts = [0]
    while end[starts[-1]] <= len(users):
        starts.append(int(end[starts[-1]]))
    return np.array(starts)


@dataclass(frozen=True, eq=False)
class Replay:
    """The rows of a log that a config uses: those of its library, in its `trace_part`."""

    config: Config
    log: Log
    n_library_items: int  # among which the library was chosen
    n_library_rows: int
    ranks: Array  # (rows,) each request's item, by rank in the library
    users: Array  # (rows,) its network user
    starts: Array  # (blocks + 1,)
    sizes: Array | None  # (F,) by rank

    @classmethod
    def of(cls, config: Config, log: Log) -> "Replay":
        known, replayed = _known_and_replayed(config, log)
        counts = np.bincount(log.items[known], minlength=log.items.max() + 1)
        # Ties go to the item that appears first. So new items take the places that the past leaves free.
        rank = by_falling_count(counts).astype(np.int32)
        is_candidate = counts > 0 if config.trace_library_part else np.ones(len(counts), bool)
        kept = ((rank < config.n_files) & is_candidate)[log.items]
        ranks = rank[log.items[kept]]

        def among_kept(rows: slice) -> slice:
            return slice(np.count_nonzero(kept[: rows.start]), np.count_nonzero(kept[: rows.stop]))

        log_users = None if log.users is None else log.users[kept]
        users = network_users(config, log_users, ranks, among_kept(known))
        part = among_kept(replayed)
        if config.trace_foresight and not config.trace_library_part:
            part = _rows(config.trace_part, len(ranks))
        starts = _block_starts(users[part], config.n_users, config.slots_per_block)
        sizes = None
        if log.sizes is not None:
            library = np.argsort(rank)[: config.n_files]
            sizes = _item_sizes(log, slice(None) if config.trace_foresight else known)[library]
        n_items = int(np.count_nonzero(is_candidate))
        return cls(config, log, n_items, len(ranks), ranks[part], users[part], starts, sizes)

    @property
    def n_blocks(self) -> int:
        return len(self.starts) - 1

    @property
    def kept_share(self) -> float:
        """Of all the file's rows, those that lie in a block."""
        return float(self.starts[-1] / (len(self.log.items) + sum(self.log.dropped.values())))

    def check_enough(self) -> None:
        """Raise unless the log fills the library and one episode."""
        config = self.config
        n_items = self.n_library_items
        if self.n_blocks <= config.blocks_per_episode:
            raise ValueError(
                f"trace {config.trace} is too short: its {len(self.ranks):,} usable requests make "
                f"{self.n_blocks} blocks, and an episode needs {config.blocks_per_episode + 1}. "
                "Lower slots_per_block or blocks_per_episode, or raise n_files or widen trace_part"
            )
        if n_items < config.n_files:
            raise ValueError(
                f"trace {config.trace} has {n_items} different items, fewer than "
                f"n_files={config.n_files}. Set n_files={n_items} or less"
            )

    def draw(self, lasting: np.random.Generator, episode: np.random.Generator) -> "ReplayedDemand":
        """An episode's first block: a shuffled library, and a start that leaves enough blocks."""
        first = episode.integers(self.n_blocks - self.config.blocks_per_episode)
        return ReplayedDemand(self, lasting.permutation(self.config.n_files), int(first))


@dataclass(frozen=True, eq=False)
class ReplayedDemand:
    """One block of a replay."""

    replay: Replay
    file_of_rank: Array
    block: int

    @property
    def sizes(self) -> Array:
        if self.replay.sizes is None:
            return np.full(self.replay.config.n_files, self.replay.config.file_sizes)
        return self.replay.sizes[np.argsort(self.file_of_rank)]

    def requests(self, rng: np.random.Generator) -> Array:
        """Each user's requests in order, spread evenly over the slots."""
        replay = self.replay
        n_slots = self.replay.config.slots_per_block
        rows = slice(*replay.starts[self.block : self.block + 2])
        files = self.file_of_rank[replay.ranks[rows]]
        users = replay.users[rows]
        requests = np.full((n_slots, replay.config.n_users), IDLE)
        for k in np.unique(users):
            own = files[users == k]
            requests[(np.arange(len(own)) * n_slots + rng.integers(n_slots)) // len(own), k] = own
        return requests

    def expected_requests(self) -> Array:
        """A log has no true popularity, so this is each user's mean over the whole replayed part."""
        replay = self.replay
        config = self.replay.config
        counts = np.zeros((config.n_users, config.n_files))
        rows = slice(replay.starts[-1])
        np.add.at(counts, (replay.users[rows], self.file_of_rank[replay.ranks[rows]]), 1)
        return counts / (replay.n_blocks * config.slots_per_block)

    def following(self, rng: np.random.Generator) -> "ReplayedDemand":
        if self.block + 1 >= self.replay.n_blocks:
            raise RuntimeError("the episode is over and the trace has no more blocks: call reset()")
        return ReplayedDemand(self.replay, self.file_of_rank, self.block + 1)


@functools.lru_cache(maxsize=1)
def _cached_log(path: Path, stamp: tuple[int, ...], *reading: Any) -> Log:
    from csn_gym.traces.reader import read_log  # It loads pandas, which takes time.

    return read_log(path, *reading)


def read_replay(config: Config) -> Replay:
    """Read `config.trace`, however short it is. The last file read is kept in memory."""
    path = Path(str(config.trace)).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"trace {config.trace} is not a file")
    status = path.stat()
    stamp = status.st_ino, status.st_mtime_ns, status.st_size
    reading = config.trace_columns, config.trace_day_first, config.trace_encoding, config.trace_na_as_name
    return Replay.of(config, _cached_log(path, stamp, *reading))


def load_replay(config: Config) -> Replay | None:
    """The replay that a config asks for, if any, checked to be long enough."""
    if config.trace is None:
        return None
    replay = read_replay(config)
    replay.check_enough()
    return replay


def describe(replay: Replay) -> dict[str, str]:
    """What was understood of a log, and how much of it the config uses."""
    config = replay.config
    log = replay.log
    dropped = {
        **log.dropped,
        f"item not among the {config.n_files} most requested": len(log.items) - replay.n_library_rows,
        "before or after the replayed part": replay.n_library_rows - len(replay.ranks),
        "after the last whole block": len(replay.ranks) - int(replay.starts[-1]),
    }
    capacity = max(replay.n_blocks, 1) * config.slots_per_block * config.n_users
    users = "none: requests go round"
    if log.users is not None:
        users = f"{log.users.max() + 1:,}, dealt by {config.trace_users} among"
        if n_anonymous := np.count_nonzero(log.users == NOBODY):
            users = f"none in {n_anonymous:,} rows, which go round; {users}"
    return {
        **log.notes,
        **({"doubts": "; ".join(log.doubts)} if log.doubts else {}),
        "items": f"{log.items.max() + 1:,}",
        "users": f"{users} the network's {config.n_users} users",
        "rows read": f"{len(log.items) + sum(log.dropped.values()):,}",
        "rows kept": f"{replay.starts[-1]:,} ({replay.kept_share:.0%})",
        "rows dropped": "; ".join(f"{n:,} {reason}" for reason, n in dropped.items() if n) or "none",
        "blocks": f"{replay.n_blocks:,} available, {config.blocks_per_episode + 1} needed for an episode",
        "load": f"a user makes a request in {replay.starts[-1] / capacity:.0%} of the slots",
    }
