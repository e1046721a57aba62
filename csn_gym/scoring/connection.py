"""Put a policy in front of the interface for which it was made, over the world that is benchmarked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import gymnasium as gym

from csn_gym._util.checks import choice
from csn_gym.policy import FunctionPolicy, ModelPolicy, Policy
from csn_gym.scoring import interfaces
from csn_gym.scoring.contracts import Observation, spaces_of
from csn_gym.scoring.copies import deep_copy
from csn_gym.scoring.envs import Env, core_of, is_ours
from csn_gym.scoring.evidence import Training
from csn_gym.scoring.models import Member
from csn_gym.scoring.spaces import misfit
from csn_gym.scoring.wrapped import INTERFACES, PAIR_INTERFACES, Wrapped
from csn_gym.wrappers.ranked import agent_names


class Connection(NamedTuple):
    """A policy and the env that it must step."""

    policy: Policy
    env: Env
    summary: str  # the interface, candidates, wrappers and statistics, in one line
    doubts: list[str]  # why it may be scored otherwise than it was trained
    training: Training  # Its history_decay is None where that shapes no observation.


class _Route(NamedTuple):
    """A way from the benchmark's env to the policy. None stands for the env as it is."""

    interface: str | None
    wrap_first: bool  # whether the user's wrappers lie beneath the interface, or around it


class _Team(Policy):
    """One policy per SBS."""

    def __init__(self, members: Sequence[Policy]) -> None:
        self.members = members
        self.sees_future = any(member.sees_future for member in members)

    def reset(self, env: Env) -> None:
        for member in self.members:
            member.reset(env)
        super().reset(env)

    def act(self, observation: Sequence[Observation]) -> list[object]:
        return [member.act(own) for member, own in zip(self.members, observation, strict=True)]


def _members(given: Wrapped, names: list[str]) -> list[Member]:
    sources = [given.policy]
    if isinstance(given.policy, Mapping):
        if set(given.policy) != set(names):
            raise ValueError(f"a team needs one policy for each of {names}, got {list(given.policy)}")
        sources = [given.policy[name] for name in names]
    return [Member(source, given) for source in sources]


def _routes(given: Wrapped, first: Member) -> list[_Route]:
    """The routes to try, in order. Only a model's spaces can choose among several."""
    if given.interface is not None:
        return [_Route(given.interface, False)]
    named = given.wrap if isinstance(given.wrap, str) else first.policy.interface
    if isinstance(given.policy, Mapping):
        named = "per-sbs"
    if named is not None:
        choice("interface", named, INTERFACES)
        return [_Route(named, True), _Route(named, False)] if callable(given.wrap) else [_Route(named, True)]
    if first.model is None:
        return [_Route(None, True)]
    if first.training.interface and given.wrap is None:
        return [_Route(None, True), _Route(first.training.interface, False)]
    per_miss = isinstance(spaces_of(first.model)[1], gym.spaces.Discrete)
    others = ["replace"] if per_miss else ["ranked", "per-sbs", "block", "dict", "measured", "swaps"]
    others += PAIR_INTERFACES
    return [_Route(None, True), *(_Route(name, False) for name in others)]


def _follow(route: _Route, given: Wrapped, env: Env, member: Member) -> Env:
    wrap = given.wrap if callable(given.wrap) else None
    if wrap and route.wrap_first:
        env = interfaces.inside(wrap, env)
        wrap = None
    actions = spaces_of(member.model)[1]
    if route.interface is not None:
        env = interfaces.through(route.interface, env, actions, wrap)
    if interfaces.interface_of(env) not in PAIR_INTERFACES:
        return env
    if actions is not None:
        return interfaces.ByPair(env) if actions.shape in ((), (1,)) else env
    is_plain = isinstance(member.policy, FunctionPolicy | ModelPolicy)
    return interfaces.ByPair(env) if is_plain and route.interface else env


def _on_its_own(member: Member, team: list[Member]) -> Member:
    """Each SBS has its own state, so a policy that several of them share is copied."""
    if sum(other.source is member.source for other in team) == 1:
        return member
    return Member(deep_copy(member.source), member.given)


def _seated(members: list[Member], env: Env) -> list[Member] | None:
    """A member for each agent of the env. None if one does not fit its spaces."""
    if not isinstance(env, interfaces.BySbs):
        if len(members) > 1:
            raise ValueError('a team acts in the interface "per-sbs" alone')
        n_rows = env.n_rows if isinstance(env, interfaces.ByPair) else None
        return members if members[0].fits((env.observation_space, env.action_space), n_rows) else None
    if len(members) < len(env.names):
        members = members * len(env.names)
    members = [_on_its_own(member, members) for member in members]
    fit = all(member.fits(spaces) for member, spaces in zip(members, env.spaces, strict=True))
    return members if fit else None


def _find_route(given: Wrapped, members: list[Member], env: Env) -> tuple[list[Member], Env]:
    """The first route on which the spaces fit. A user's wrapper may well raise on the others."""
    routes = _routes(given, members[0])
    errors: list[Exception] = []
    for route in routes:
        try:
            stepped = _follow(route, given, env, members[0])
            if seated := _seated(members, stepped):
                return seated, stepped
        except Exception as error:
            errors.append(error)
    if len(errors) == len(routes):
        raise errors[0]
    reason = misfit(members[0].model, core_of(env).config)
    if errors:
        reason += f". One interface gave {type(errors[0]).__name__}: {errors[0]}"
    raise ValueError(reason)


def _summary(env: Env, members: list[Member]) -> str:
    first = members[0]
    layers = [layer for layer in first.layers_before(env) if layer is not env.unwrapped]
    wrappers = [type(layer).__name__ for layer in layers if not is_ours(layer)]
    interface = interfaces.interface_of(env)
    parts = [f"interface {interface}"]
    if interface in ("ranked", "per-sbs", "replace"):
        parts.append(f"{interfaces.candidates_of(env)} candidates")
    parts.append(f"wrappers {', '.join(wrappers)}" if wrappers else "no wrappers")
    used = dict.fromkeys(f"{what} {whose}" for member in members for what, whose in member.used.items())
    parts += used
    if first.model is not None:
        if not any("statistics" in member.used for member in members):
            parts.append("no statistics")
        if not all(member.training.seen for member in members):
            parts.append("the wrappers of its training are not on record")
    parts += dict.fromkeys(member.acting for member in members if member.acting)
    return "; ".join(parts)


def connect(source: object, env: Env) -> Connection:
    """Raise ValueError if the policy cannot be scored as it was trained.

    `source` is what `as_policy` takes, a dict of such with one per SBS, or either inside `Wrapped`.
    """
    given = source if isinstance(source, Wrapped) else Wrapped(source)
    members = _members(given, agent_names(core_of(env).config))
    members, stepped = _find_route(given, members, env)
    policies = [member.connected(stepped) for member in members]
    policy = _Team(policies) if isinstance(stepped, interfaces.BySbs) else policies[0]
    doubts = list(dict.fromkeys(doubt for member in members for doubt in member.doubts))
    training = members[0].training
    if not interfaces.shows_running_means(stepped):
        training = replace(training, history_decay=None)
    return Connection(policy, stepped, _summary(stepped, members), doubts, training)
