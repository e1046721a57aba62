"""What a benchmark is to run: every (setting, policy, seed), checked before any of it starts."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from csn_gym._util.checks import whole
from csn_gym._util.naming import plain
from csn_gym.baselines.optimizer_periodic import fair_form
from csn_gym.benchmark import checksums
from csn_gym.benchmark.naming import depends_on_scenario, in_scenario, is_built_in, resolve, sampled
from csn_gym.benchmark.pooling import Run, check_one_method, doubts_of_runs
from csn_gym.benchmark.runs import runs_of
from csn_gym.config import Config
from csn_gym.scoring import interfaces
from csn_gym.scoring.connection import connect
from csn_gym.scoring.envs import Env, EnvMaker, core_of
from csn_gym.scoring.evidence import Training
from csn_gym.scoring.world_checksums import log_part, plugin_samples, unseen_part, world_draws, world_files
from csn_gym.traces import Replay

Policies = list[object] | Mapping[str, object]


@dataclass(frozen=True)
class Point:
    """One setting of the sweep."""

    swept: dict[str, object]  # as in the results' columns
    make: EnvMaker
    config: Config
    kept_share: float | None  # of its trace's rows
    notes: list[str]  # on what is used of its trace and its channels
    samples: dict[str, str]  # of its plug-ins
    draws: dict[str, str]  # checksums of all that they draw

    def own_code(self) -> list[object]:
        """The user's solver, env class and wrappers. They take part in an episode, but draw nothing."""
        code: list[object] = [wrapper for wrapper, _ in self.make.wrappers]
        if "entry_point" in self.make.record():
            code.append(self.make.create)
        if callable(self.config.plugin("solver")):
            code.append(self.config.plugin("solver"))
        return code


@dataclass(frozen=True)
class Entry:
    """One policy at one point."""

    source: object
    make: EnvMaker
    summary: str | None = None  # of how it is connected
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Unit:
    """One episode."""

    key: str  # its name in the results' folder: the indices of its point and its policy, and its seed
    swept: dict[str, object]
    make: EnvMaker
    policy: str
    source: object
    seed: int


def _check_list(name: str, values: object) -> None:
    if not isinstance(values, list) or not values:
        raise ValueError(f"{name} must be a list of at least one value, got {values!r}")
    # Values are told apart by what the results call them.
    seen = set()
    for label in plain(values):
        key = repr(label) if isinstance(label, list | dict) else label
        if key in seen:
            raise ValueError(f"{name} holds {label!r} twice")
        seen.add(key)


def _label(value: object) -> object:
    if callable(value) or isinstance(value, np.ndarray | np.generic):
        value = plain(value)
    return value if isinstance(value, int | float | str) else str(value)


def by_name(policies: Policies) -> dict[str, object]:
    """Each policy under its label."""
    if isinstance(policies, Mapping):
        _check_list("policies", list(policies))
        return {str(name): source for name, source in policies.items()}
    if not isinstance(policies, list):
        _check_list("policies", policies)
    names = [_name(source) for source in policies]
    _check_list("policies (give a dict to name them)", names)
    return dict(zip(names, policies, strict=True))


def _by_run(methods: Mapping[str, object]) -> list[tuple[str, str, int, object]]:
    """For each run: its name among all policies, its method's label, its number, and itself."""
    found = []
    for label, source in methods.items():
        runs = [(f"{label} (run {number})", label, number, run) for number, run in runs_of(source).items()]
        found += runs or [(label, label, 0, source)]
    _check_list("policies", [name for name, *_ in found])
    return found


def _name(source: object) -> str:
    own_name = getattr(source, "__name__", type(source).__name__)
    return str(source) if isinstance(source, str | Path) else own_name


def _trace_note(replay: Replay, swept: Mapping[str, object]) -> str:
    where = "".join(f", at {key}={value}" for key, value in swept.items() if key.startswith(("trace_", "n_")))
    return (
        f"The replay keeps {replay.kept_share:.0%} of the rows of {replay.config.trace}{where}, read as "
        f"{replay.log.notes['columns']}. csn-gym trace says where the others went."
    )


def _point(make: EnvMaker, env: Env, swept: Mapping[str, object], seeds: list[int]) -> Point:
    config = core_of(env).config
    replay = core_of(env).replay
    labels = {key: _label(getattr(config, key, value)) for key, value in swept.items()}
    kept_share = replay.kept_share if replay else None
    notes = [_trace_note(replay, labels)] if replay else []
    notes += config.channels.warnings if config.channels else []
    draws = world_draws(config, seeds)
    return Point(labels, make, config, kept_share, notes, plugin_samples(config), draws)


def _doubts_of_rows(training: Training, make: EnvMaker, config: Config) -> list[str]:
    """Raise ValueError if a policy would meet rows of a log that it trained on, unless that is asked."""
    scored = log_part(config)
    if not (training.log and scored and training.log[0] == scored[0]):
        return []
    _, start, end = training.log
    if max(start, scored[1]) >= min(end, scored[2]):
        return []
    overlap = (
        f"it was trained on the part from {start:g} to {end:g} of {config.trace}, which is replayed here"
    )
    if "trace_part" not in make.keywords and not config.trace_foresight:
        raise ValueError(
            f"{overlap}: set trace_part to other rows, as in trace_part={unseen_part(start, end)}"
        )
    return [overlap]


def _entry(source: object, found: object, make: EnvMaker, env: Env, seeds: list[int]) -> Entry:
    """Connect a policy once, to see that it can be scored. `found` is what its `source` stands for."""
    if isinstance(found, type) and not found.__module__.startswith("csn_gym."):
        # A user's class is first called in its episodes, where a failure loses nothing else.
        interface = getattr(found, "interface", None) or interfaces.interface_of(env)
        doubts = []
        if interface in ("ranked", "per-sbs"):
            doubts = interfaces.doubts_of_choice(interfaces.through("ranked", env, None), seeds)
        return Entry(source, make, f"interface {interface}", doubts)
    connection = connect(found, env)
    trained = connection.training.history_decay
    is_usual = core_of(env).history_decay == Config().history_decay
    left_open = "history_decay" not in make.keywords and (is_usual or connection.training.decay_was_set)
    if left_open and trained not in (None, core_of(env).history_decay):
        # It shapes observations alone, so the policy still faces the same blocks as the others.
        make = replace(make, keywords={**make.keywords, "history_decay": trained})
        entry = _entry(source, found, make, make(), seeds)
        return replace(entry, summary=f"{entry.summary}; history_decay={trained:g} as in its training")
    doubts = connection.doubts + interfaces.doubts_of_choice(connection.env, seeds)
    doubts += _doubts_of_rows(connection.training, make, core_of(env).config)
    doubts += doubts_of_runs(source)
    if skipped := interfaces.bypassed(env, connection.env):
        doubts.append(f"it needs other spaces, so it acts beneath {', '.join(skipped)}")
    asked = make.keywords.get("candidates")
    used = interfaces.candidates_of(connection.env)
    if asked is not None and used not in (None, asked) and not is_built_in(source):
        doubts.append(f"it gets {used} candidates, and not candidates={asked}")
    return Entry(source, make, None if is_built_in(source) else connection.summary, doubts)


@dataclass(frozen=True)
class Plan:
    """The arguments of a benchmark, with one checked env for each point of its sweep."""

    env: str
    sweep_keys: list[str]
    points: list[Point]
    policies: dict[str, object]  # one for each run
    labels: dict[str, tuple[str, int]]  # of each of those in the results: its method and its run
    seeds: list[int]
    entries: list[dict[str, Entry]]  # for each point, by policy
    left_out: dict[str, dict[str, str]]  # by policy and scenario, why it is not scored there

    @classmethod
    def of(
        cls,
        env: str,
        settings: Mapping[str, object],
        sweep: Mapping[str, list[object]],
        policies: Policies,
        seeds: list[int],
        must_fit_all: bool = True,
        sample: bool = False,
        defaults: Sequence[Mapping[str, object]] = (),
    ) -> "Plan":
        """Without `must_fit_all`, a policy is refused only if it fits no point of the sweep.

        `defaults` are those with which a stored folder was begun, for each point.
        """
        for key, values in sweep.items():
            _check_list(f"the sweep of {key}", values)
            if key in settings:
                raise ValueError(f"{key} is both set and swept")
        _check_list("seeds", seeds)
        seeds = [whole("a seed", seed, 0, 2**63 - 1) for seed in seeds]
        runs = _by_run(by_name(policies))
        named = {name: sampled(source) if sample else source for name, _, _, source in runs}
        labels = {name: (label, number) for name, label, number, _ in runs}
        found = {name: resolve(source) for name, source in named.items() if not depends_on_scenario(source)}
        plan = cls(env, list(sweep), [], named, labels, seeds, [], {})
        for i, combination in enumerate(itertools.product(*sweep.values())):
            swept = dict(zip(sweep, combination, strict=True))
            make = EnvMaker.of(env, {**settings, **swept}).over(defaults[i] if i < len(defaults) else {})
            made = make()
            if (pool := core_of(made).config.channels) is not None:  # Every episode gets this very pool.
                make = replace(make, keywords={**make.keywords, "channels": pool})
            plan.points.append(_point(make, made, swept, seeds))
            plan.entries.append({})
            scenario = core_of(made).config.scenario
            pools: dict[str, list[Run]] = {}
            for name, given in named.items():
                source = in_scenario(given, scenario)
                try:
                    policy = found[name] if name in found else resolve(source)
                    plan.entries[-1][name] = _entry(source, policy, make, made, seeds)
                    pools.setdefault(labels[name][0], []).append(Run(source, policy))
                except ValueError as error:
                    if must_fit_all:
                        raise ValueError(f"policy {name!r} cannot be scored: {error}") from None
                    plan.left_out.setdefault(name, {})[scenario] = str(error)
            for label, pool_of_runs in pools.items():
                check_one_method(label, pool_of_runs)
        _check_list("the sweep", [point.swept for point in plan.points])
        for name, reasons in plan.left_out.items():
            if len(reasons) == len(plan.points):
                raise ValueError(f"policy {name!r} cannot be scored: {next(iter(reasons.values()))}")
        return plan

    @property
    def methods(self) -> list[str]:
        """The labels of the results' rows."""
        return list(dict.fromkeys(label for label, _ in self.labels.values()))

    def units(self) -> list[Unit]:
        """Seed by seed, so that a run that is cut short still has pairs to compare."""
        units = []
        for seed, (i, point) in itertools.product(self.seeds, enumerate(self.points)):
            for j, name in enumerate(self.policies):
                if entry := self.entries[i].get(name):
                    units.append(Unit(f"{i}-{j}-{seed}", point.swept, entry.make, name, entry.source, seed))
        return units

    def connections(self) -> dict[str, str]:
        """One line for each policy that is not built in, on how it is connected."""
        lines: dict[str, dict[str, None]] = {}
        for name, (label, _) in self.labels.items():
            for entries in self.entries:
                if name in entries and (summary := entries[name].summary):
                    lines.setdefault(label, {})[summary] = None
        return {label: " | ".join(summaries) for label, summaries in lines.items()}

    def channels_read(self) -> list[str]:
        """What was read from each file of channels."""
        return list(dict.fromkeys(line for point in self.points for line in point.config.channels_read))

    def warnings(self) -> list[str]:
        """What a reader of the results must know: doubts about policies, and what each log keeps."""
        found = [note for point in self.points for note in point.notes]
        for entries in self.entries:
            for name, entry in entries.items():
                found += [f"Policy {name!r}: {doubt}." for doubt in entry.doubts]
        for name, reasons in self.left_out.items():
            scenario, reason = next(iter(reasons.items()))
            found.append(
                f"Policy {name!r} is not scored in {', '.join(reasons)}, so it gets no overall score. "
                f"In {scenario}: {reason}"
            )
        return list(dict.fromkeys(found))

    @property
    def fair_optimizer(self) -> str:
        """The form of the paper's optimizer that is a fair opponent at every point."""
        return fair_form(point.config for point in self.points)

    @property
    def has_own_code(self) -> bool:
        """Whether the user's code delivers or steps the episodes."""
        return any(point.own_code() for point in self.points)

    def _sources(self, name: str) -> dict[int, object]:
        return {i: entries[name].source for i, entries in enumerate(self.entries) if name in entries}

    def model_checksums(self, name: str) -> dict[str, str]:
        """Of the files from which a policy is loaded."""
        return checksums.model_checksums(self._sources(name))

    def _files(self, name: str) -> list[str]:
        """Checksums of a policy's source and models, and of the source of the user's world."""
        found = checksums.source_checksums(self._sources(name)) | set(self.model_checksums(name).values())
        for point in self.points:
            found.update(*map(checksums.source_checksums, point.own_code()))
        return sorted(found)

    def world_checksums(self) -> dict[str, str]:
        """Of the traces and the channels, by their names."""
        return {name: digest for point in self.points for name, digest in world_files(point.config).items()}

    def record(self) -> dict[str, Any]:
        """All that decides the results. Traces, channels and trained models count by their content."""
        by_name = self.world_checksums()
        for name in self.policies:
            by_name |= self.model_checksums(name)
        return {
            "env": self.env,
            "sweep": self.sweep_keys,
            "policies": list(self.policies),
            "seeds": self.seeds,
            "sha256": by_name,
            "configs": [point.config.record() | {"threads": None} for point in self.points],
            "trace_kept_share": [point.kept_share for point in self.points],
            "own_code": [point.make.record() | point.samples for point in self.points],
            "draws": [point.draws for point in self.points],
            "identities": {name: source for name, source in self.policies.items() if is_built_in(source)},
            "files": {name: self._files(name) for name in self.policies},
            "connections": self.connections(),
            "channels_read": self.channels_read(),
        }
