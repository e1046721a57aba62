"""What users request: Zipf preferences that may drift, and new files that rise and fade."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.config import Config

IDLE = -1  # in place of a file, for a user with no request in a slot
PARETO_SHAPE = 2.0  # of a new file's volume of requests
_BLOCK_ENDS = np.array([[1.0], [0.0]])  # how many blocks ago the block began and ended
LIVES_KEPT = 5  # a new file is dropped at this many mean lives, with 0.05% of its volume to come


class Demand(Protocol):
    """The demand of one block. It is immutable: `following` gives the next block's."""

    @property
    def sizes(self) -> Array:
        """(F,) file sizes, in any one unit."""

    def requests(self, rng: np.random.Generator) -> Array:
        """(T, K) the file that each user requests in each slot, or IDLE."""

    def following(self, rng: np.random.Generator) -> "Demand":
        """The demand one block later."""

    def expected_requests(self) -> Array:
        """(K, F) the chance that a user requests a file in a slot. Only a genie may read it."""


class Shots(NamedTuple):
    """The new files now alive, in a shot-noise model."""

    file: Array  # (n,)
    age: Array  # (n,) in blocks, at the end of the block
    volume: Array  # (n, I) requests over its life, in blocks of a pattern's ordinary demand


def _draw_shots(config: Config, appeal: Array, span: float, rng: np.random.Generator) -> Shots:
    """The shots born in the last `span` blocks, on files of the less popular half."""
    count = rng.poisson(config.new_files_per_block * span)
    if not count:
        return Shots(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, config.n_patterns)))
    dormant = np.argsort(appeal.max(axis=0))[: (config.n_files + 1) // 2]
    mean = config.new_file_share / (1 - config.new_file_share) / config.new_files_per_block
    volume = mean * (1 - 1 / PARETO_SHAPE) * (1 + rng.pareto(PARETO_SHAPE, (count, 1)))
    taste = rng.exponential(size=(count, config.n_patterns))
    return Shots(rng.choice(dormant, count), rng.uniform(0, span, count), volume * taste)


def _volume_to_come(age: Array, life: float) -> Array:
    """For the profile t exp(-2 t / life), which peaks at half its mean life."""
    x = 2 * np.maximum(age, 0) / life
    return (1 + x) * np.exp(-x)


@dataclass(frozen=True, eq=False)
class ZipfDemand:
    """Each of I patterns ranks the files by a hidden appeal, and requests rank r as r^-skew."""

    config: Config
    skew: Array  # (I,)
    by_rank: Array  # (I, F) the Zipf law
    appeal: Array  # (I, F) standard normal
    shots: Shots | None
    popularity: Array  # (I, F)

    @classmethod
    def of(
        cls, config: Config, skew: Array, by_rank: Array, appeal: Array, shots: Shots | None
    ) -> "ZipfDemand":
        """Work out the popularity."""
        weight = np.empty(appeal.shape)
        weight[np.arange(len(skew))[:, None], np.argsort(-appeal, axis=1)] = by_rank
        if shots is not None:
            life = config.new_file_life_blocks
            before, after = _volume_to_come(shots.age - _BLOCK_ENDS, life)
            np.add.at(weight.T, shots.file, shots.volume * (before - after)[:, None])
        return cls(config, skew, by_rank, appeal, shots, weight / weight.sum(axis=1, keepdims=True))

    @classmethod
    def draw(cls, rng: np.random.Generator, config: Config) -> "ZipfDemand":
        """The first block's demand, with new files already in their steady state."""
        skew = rng.uniform(*config.zipf_range, config.n_patterns)
        appeal = rng.standard_normal((config.n_patterns, config.n_files))
        shots = None
        if config.new_files_per_block:
            shots = _draw_shots(config, appeal, LIVES_KEPT * config.new_file_life_blocks, rng)
        by_rank = np.arange(1.0, config.n_files + 1) ** -skew[:, None]
        return cls.of(config, skew, by_rank / by_rank.sum(axis=1, keepdims=True), appeal, shots)

    @property
    def sizes(self) -> Array:
        return np.full(self.config.n_files, self.config.file_sizes)

    @property
    def is_stationary(self) -> bool:
        return not self.config.popularity_drift and self.shots is None

    def requests(self, rng: np.random.Generator) -> Array:
        config = self.config
        draws = rng.random((config.slots_per_block, config.n_users))
        edges = np.cumsum(self.popularity[:, :-1], axis=1)
        by_pattern = zip(edges, config.pattern_users, strict=True)
        return np.concatenate([own.searchsorted(draws[:, users]) for own, users in by_pattern], axis=1)

    def expected_requests(self) -> Array:
        return np.repeat(self.popularity, self.config.users_per_pattern, axis=0)

    def following(self, rng: np.random.Generator) -> "ZipfDemand":
        config = self.config
        shots = self.shots
        kept = 1 - config.popularity_drift
        appeal = kept * self.appeal + np.sqrt(1 - kept**2) * rng.standard_normal(self.appeal.shape)
        if shots is not None:
            born = _draw_shots(config, appeal, 1.0, rng)
            alive = shots.age + 1 < LIVES_KEPT * config.new_file_life_blocks
            shots = Shots(shots.file, shots.age + 1, shots.volume)
            if len(born.file) or not alive.all():
                parts = zip(shots, born, strict=True)
                shots = Shots(*(np.concatenate([old[alive], new]) for old, new in parts))
        return self.of(config, self.skew, self.by_rank, appeal, shots)


def request_counts(requests: Array, n_files: int) -> Array:
    """(K, F) how often each user requested each file in (T, K) requests."""
    n_users = requests.shape[1]
    cells = (requests + n_files * np.arange(n_users))[requests != IDLE]
    return np.bincount(cells, minlength=n_users * n_files).reshape(n_users, n_files)
