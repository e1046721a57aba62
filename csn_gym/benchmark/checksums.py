"""Checksums by which a folder knows its worlds and its policies again."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import partial
from inspect import isclass, ismethod, isroutine
from pathlib import Path

import numpy as np

from csn_gym._base_env import blocks_seed
from csn_gym._util.aliases import Array
from csn_gym._util.naming import imported
from csn_gym.agents.loading.run_files import agent_file, statistics_file
from csn_gym.benchmark.naming import is_built_in, is_path
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.scoring.wrapped import Wrapped

CHANCE_PLUGINS = ("mobility", "demand", "fading")  # Each may depend on those before it.


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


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
    """What each plug-in draws in two blocks. It is all that release 0.2 recorded of them."""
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


def _parts(source: object) -> Iterator[object]:
    """A policy or other code, and everything that it is put together from."""
    yield source
    inner: list[object] = []
    if isinstance(source, Wrapped):
        inner = [source.policy, source.vec_normalize, source.vec_wrap]
        inner += [source.wrap] if callable(source.wrap) else []
    elif isinstance(source, Mapping):
        inner = list(source.values())
    elif isinstance(source, partial):
        inner = [source.func]
    elif ismethod(source):
        inner = [source.__self__]
    elif isinstance(source, str) and not is_built_in(source) and not is_path(source):
        inner = [imported("policy", source)]
    for part in inner:
        yield from _parts(part)


def _modules_of(part: object) -> list[str]:
    if isinstance(part, str):
        return [part.partition(":")[0]] if ":" in part else []
    if isroutine(part):
        return [str(part.__module__)]
    kind = part if isclass(part) else type(part)
    return [base.__module__ for base in kind.__mro__]


def source_checksums(source: object) -> set[str]:
    """Of the files that define a policy or other code, but for csn-gym's and Python's own."""
    checksums = set()
    for part in _parts(source):
        for name in _modules_of(part):
            file = getattr(sys.modules.get(name), "__file__", None)
            is_users = name.partition(".")[0] not in ("csn_gym", *sys.stdlib_module_names)
            if is_users and file and Path(file).is_file():
                checksums.add(file_digest(Path(file)))
    return checksums


def model_checksums(source: object) -> dict[str, str]:
    """Of the trained models and the statistics that a policy is loaded from, by their names."""
    checksums = {}
    for part in filter(is_path, _parts(source)):
        file = agent_file(Path(str(part)).expanduser())
        checksums[str(part)] = file_digest(file)
        if statistics := statistics_file(file):
            checksums[f"{part} statistics"] = file_digest(statistics)
    return checksums
