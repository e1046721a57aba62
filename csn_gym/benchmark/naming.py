"""From a policy's name on the command line to the policy."""

import difflib
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

from csn_gym import agents
from csn_gym._util.checks import suggestion
from csn_gym._util.naming import imported
from csn_gym.agents.loading.agent import load_policy
from csn_gym.agents.loading.run_files import RUN_FILE, holds_runs_by_scenario
from csn_gym.baselines import BASELINES
from csn_gym.scoring.wrapped import Wrapped

SHIPPED = {"pretrained": "Pretrained", "pretrained-live": "PretrainedLive", "pretrained-rl": "PretrainedRL"}
BUILT_IN = (*BASELINES, *SHIPPED)
DESCRIPTIONS = {
    "none": "Caches nothing.",
    "random": "Fills each SBS with random whole files.",
    "uc": "Uniform caching: the same fraction of every file, everywhere.",
    "lru": "Each SBS keeps what it has just sent, and evicts the least recently used file.",
    "lru-empty": "Like lru, but every block begins with empty caches.",
    "lfu": "Like lru, but evicts the file that was used least often since it was cached.",
    "fifo": "Like lru, but evicts the file that was cached first.",
    "sieve": "Like fifo, but a file that was used again is passed over once (SIEVE).",
    "femto": "FemtoCaching: greedily places files where they are within reach of most requests.",
    "popular": "Caches the most requested files so far, everywhere.",
    "oga": "Online gradient ascent on the fronthaul power that the caches save.",
    "ftpl": "Follow the perturbed leader: each SBS caches what is most requested nearby, plus noise.",
    "optimizer": "The paper's alternating optimizer (Algorithm 2), fitted to the last block.",
    "optimizer-periodic": "The paper's optimizer, run once in 100 slots on the last 100 slots.",
    "priced": "csn-gym's optimizer: it forecasts requests, and places files where they save most power.",
    "priced-live": "Like priced, and it also updates its forecast and its caches after every slot.",
    "pretrained": "priced with a learned forecast and learned corrections of its prices.",
    "pretrained-live": "The shipped neural agent that decides at every cache miss.",
    "pretrained-rl": "The shipped agent: a learned forecast and learned costs, and a planner tuned by PPO.",
    "gac": "Genie-aided caching: the paper's optimizer, fitted to the block that is about to come.",
    "oracle": "Like priced, but it knows the true popularity. It does not know the requests.",
    "belady": "Each SBS evicts the file that it will need latest in the block.",
}


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether a policy is given as a trained model's file or folder."""
    if not isinstance(source, str | os.PathLike) or is_built_in(source):
        return False
    return os.path.exists(os.path.expanduser(source))


def is_import(source: object) -> TypeGuard[str]:
    """Whether a policy is given as `module:attribute`."""
    return isinstance(source, str) and ":" in source and not set(source) & set("/\\") and not is_path(source)


def in_scenario(source: object, scenario: str) -> object:
    """A policy with the scenario's name for `{scenario}` in its paths. Without any, the same object.

    A folder with one run for each scenario stands for the scenario's run.
    """
    if isinstance(source, Wrapped):
        policy = in_scenario(source.policy, scenario)
        statistics = in_scenario(source.vec_normalize, scenario)
        is_same = policy is source.policy and statistics is source.vec_normalize
        return source if is_same else replace(source, policy=policy, vec_normalize=statistics)
    if isinstance(source, str | os.PathLike) and "{scenario}" in str(source) and not is_path(source):
        return str(source).replace("{scenario}", scenario)
    if is_path(source) and holds_runs_by_scenario(Path(source).expanduser()):
        return os.path.join(source, scenario)
    return source


def depends_on_scenario(source: object) -> bool:
    return in_scenario(source, "") is not source


def is_built_in(source: object) -> bool:
    """Whether a policy is given by the name of one of csn-gym's own."""
    return isinstance(source, str) and source in BUILT_IN


def sampled(source: object) -> object:
    """A user's policy with sampled actions, unless it says itself how it is to act."""
    if isinstance(source, Wrapped):
        return replace(source, deterministic=bool(source.deterministic))
    if is_built_in(source):
        return source
    named = resolve(source) if is_import(source) else None
    is_said = isinstance(named, Wrapped) and named.deterministic is not None
    return source if is_said or isinstance(named or source, type) else Wrapped(source, deterministic=False)


def _unknown(name: str) -> ValueError:
    path = Path(name).expanduser()
    if len(path.parts) == 1 and not path.suffix:
        return ValueError(
            f"policy {name!r} is not a built-in name, an existing path or module:attribute; "
            f"{suggestion(name, BUILT_IN)}"
        )
    beside = [str(each) for each in path.parent.glob("*")]
    hint = "".join(f"; did you mean {near!r}?" for near in difflib.get_close_matches(str(path), beside, n=1))
    return ValueError(f"policy {name!r} is no file or folder, seen from {Path.cwd()}{hint}")


def resolve(source: object, deterministic: bool | None = None) -> object:
    """What a built-in name, a trained model's path or `module:attribute` stands for, for `connect`."""
    if isinstance(source, Wrapped):
        statistics = source.vec_normalize
        if isinstance(statistics, str | os.PathLike):
            agents.require_torch()
            from csn_gym.agents.loading.zips import load_statistics

            statistics = load_statistics(Path(statistics).expanduser())
        policy = resolve(source.policy, source.deterministic)
        if isinstance(policy, Wrapped):  # module:attribute named one. What the outer one says comes first.
            said = {name: value for name, value in vars(source).items() if value is not None}
            said["policy"] = policy.policy
            return resolve(replace(policy, **said))
        return replace(source, policy=policy, vec_normalize=statistics)
    if isinstance(source, Mapping):
        return {agent: resolve(member, deterministic) for agent, member in source.items()}
    if is_path(source):
        return load_policy(Path(source).expanduser(), deterministic)
    if not isinstance(source, str | os.PathLike):
        return source
    name = os.fspath(source)
    if name in BUILT_IN:
        if Path(name, RUN_FILE).exists():
            logging.getLogger("csn_gym").warning(
                "%r is the built-in policy. For your run, write ./%s", name, name
            )
        return BASELINES[name] if name in BASELINES else getattr(agents, SHIPPED[name])
    if is_import(name):
        found = imported("policy", name)
        return found if isinstance(found, str) else resolve(found, deterministic)
    raise _unknown(name)
