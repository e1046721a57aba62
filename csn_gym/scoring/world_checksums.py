"""Checksums by which a benchmark or a training run knows its world again."""

import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from csn_gym._base_env import blocks_seed
from csn_gym._util.aliases import Array
from csn_gym.config import Config
from csn_gym.model.block import Block

CHANCE_PLUGINS = ("mobility", "demand", "fading")  # Each may depend on those before it.


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@functools.lru_cache(maxsize=8)
def _log_digest(path: Path, modified_ns: int, size: int) -> str:
    return file_digest(path)


def log_part(config: Config) -> tuple[str, float, float] | None:
    """The checksum of the log that a config replays, and the start and the end of its part."""
    path = Path(config.trace or "").expanduser().resolve()
    if not path.is_file():
        return None
    status = path.stat()
    return _log_digest(path, status.st_mtime_ns, status.st_size), *config.trace_part


def unseen_part(start: float, end: float) -> list[float]:
    """The part of a log after this one, or else that before it. Without either, all of it."""
    return [end, 1.0] if end < 1 else [0.0, start or 1.0]


def _rough_sum(values: Array) -> str:
    """Every entry has its own weight in it, and it is blind to another processor's rounding."""
    return f"{abs(values.ravel() @ np.cos(np.arange(values.size))):.6g}"


def _drawn_by(plugin: str, block: Block) -> Array:
    if plugin == "demand":
        return block.requests
    return block.channels if plugin == "fading" else block.network.user_xy


def _sample(config: Config, plugin: str) -> str:
    first = Block.first(config, 0)
    blocks = (first, first.following())
    return " ".join(_rough_sum(_drawn_by(plugin, block)) for block in blocks)


def plugin_samples(config: Config) -> dict[str, str]:
    """What each plug-in draws in two blocks."""
    return {name: _sample(config, name) for name in CHANCE_PLUGINS if config.plugin(name)}


def _episode(config: Config, plugin: str, seed: int) -> Iterator[bytes]:
    """All that a plug-in draws in the episode of a seed."""
    try:
        block = Block.first(config, blocks_seed(seed))
        if plugin == "demand":
            yield _rough_sum(block.demand.sizes).encode()
        for index in range(config.blocks_per_episode + 1):
            block = block.following() if index else block
            drawn = _drawn_by(plugin, block)
            yield drawn.tobytes() if plugin == "demand" else _rough_sum(drawn).encode()
    except Exception:  # The episode will fail in its turn, and say why.
        yield b"failed"


def _draws(config: Config, plugin: str, seeds: list[int]) -> str:
    digest = hashlib.sha256()
    for seed in seeds:
        for part in _episode(config, plugin, seed):
            digest.update(part)
    return digest.hexdigest()[:16]


def world_draws(config: Config, seeds: list[int]) -> dict[str, str]:
    """For each plug-in, a checksum of every block of every episode. One that does not repeat is refused."""
    draws = {}
    for name in filter(config.plugin, CHANCE_PLUGINS):
        checksum = _draws(config, name, seeds)
        if _draws(config, name, seeds) != checksum:
            raise ValueError(
                f"{name} gives different results on one seed, so policies would face different blocks: "
                "draw everything, file sizes too, from the rng that it is given, and keep no state outside "
                "its object"
            )
        draws[f"what {name} draws"] = checksum
    return draws


def world_files(config: Config) -> dict[str, str]:
    """Of the trace and the channels, by their names."""
    found = {config.trace: file_digest(Path(config.trace).expanduser())} if config.trace else {}
    if pool := config.channels:
        found[pool.name] = file_digest(pool.path) if pool.path else pool.checksum
    return found
