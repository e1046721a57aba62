"""Checksums by which a folder knows its policies again."""

import sys
from collections.abc import Iterator, Mapping
from functools import partial
from inspect import isclass, ismethod, isroutine
from pathlib import Path

from csn_gym._util.naming import imported
from csn_gym.agents.loading.run_files import agent_file, statistics_file
from csn_gym.benchmark.naming import is_built_in, is_path
from csn_gym.scoring.world_checksums import file_digest
from csn_gym.scoring.wrapped import Wrapped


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
