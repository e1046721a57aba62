"""Several trainings of one method."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from csn_gym._util.naming import imported
from csn_gym.agents.loading.run_files import seed_folders
from csn_gym.benchmark.naming import is_import, is_path
from csn_gym.scoring.wrapped import Wrapped


class Runs:
    """One method, trained several times. It gets one row, whose intervals cover the luck of the training too.

    Args:
        policies: One for each training, in any form that `run` takes.

    Example:
        >>> from csn_gym.benchmark import run, summarize
        >>> methods = {"mine": Runs(["lru", "lfu"])}
        >>> results = run(methods, [0], settings={"slots_per_block": 2}, progress=False)
        >>> summarize(results).runs.tolist()
        [2]
    """

    def __init__(self, policies: Iterable[object]) -> None:
        is_list = isinstance(policies, Iterable) and not isinstance(policies, str | Mapping)
        self.policies = list(policies) if is_list else []
        if not self.policies:
            raise ValueError(f"Runs takes a list of at least one policy, got {policies!r}")


def runs_of(source: object) -> dict[int, object]:
    """The runs that a policy stands for, by their numbers. It is empty for a policy that is just itself."""
    if isinstance(source, Runs):
        each = [run for policy in source.policies for run in runs_of(policy).values() or [policy]]
        return dict(enumerate(each))
    if isinstance(source, Wrapped):
        return {number: replace(source, policy=run) for number, run in runs_of(source.policy).items()}
    if is_path(source):
        return {seed: str(folder) for seed, folder in seed_folders(Path(source).expanduser()).items()}
    named = imported("policy", source) if is_import(source) else None
    return runs_of(named) if isinstance(named, Runs | Wrapped) else {}
