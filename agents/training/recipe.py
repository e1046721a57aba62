"""What a training run is asked to do, and the seeds that it may use. Needs no torch."""

import json
import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from csn_gym._util.checks import choice, flag, number, whole
from csn_gym._util.files import differences, read_record
from csn_gym._util.naming import code_digest, imported, plain
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training.users_reward import has_own_reward
from csn_gym.baselines.optimizer_periodic import fair_form
from csn_gym.config import Config
from csn_gym.config.scenarios import SUITES
from csn_gym.scoring.envs import Env, EnvMaker, core_of
from csn_gym.scoring.world_checksums import unseen_part
from csn_gym.scoring.wrapped import INTERFACES

POLICIES = ("ranked", "shared", "mlp", "swaps")
ALGORITHMS = ("ppo", "sac", "td3", "dqn")
LONGEST_SPAN = 50  # blocks. With half as many, agents learn to refill too little.
SHORT_SPAN = 5
WHOLE_EPISODE = 10**6  # as a span
MOST_STEPS = 2**39
PAYBACK_SLOTS = 250  # A file that just fits a cache is requested a few times in this many.
SHORT_BLOCK = 20  # slots. Up to here, the real delivery with `greedy` is as quick as the estimate.
_CHOOSE_THE_DELIVERY = ("scenario", "slots_per_block", "channel_error", "pilot_dbm")
# Seeds below a million are left for benchmarks.
VALIDATION_SEEDS = range(1_000_000, 1_001_000)
DEMONSTRATION_SEEDS = range(2_000_000, 2**40)


def training_seed(run_seed: int, seed: int) -> int:
    """The env seed for which `seed` stands in a training. It is none of a benchmark or of a validation."""
    return (run_seed + 1) * 2**40 + seed


def span_of(config: Config) -> int:
    """The blocks over which an action has an effect: those in which a refill pays back."""
    payback = PAYBACK_SLOTS * config.update_cost / config.slots_per_block
    return min(1 + math.ceil(payback), LONGEST_SPAN, config.blocks_per_episode)


@dataclass(frozen=True)
class Recipe:
    """The options of `csn-gym train`. An option that a stored run lacks has the default that stands here."""

    algo: str = "ppo"
    policy: str = "shared"
    env: str = "CSN-Cache-v0"
    settings: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    steps: int = 100_000
    n_envs: int = 8
    learning_rate: float | None = None
    demos: str | None = None
    clone_epochs: int = 20
    checkpoint_every: int = 5000
    validation_episodes: int = 12
    rounds: int = 0
    random_worlds: bool = False
    suite: str | None = None
    span: int = 0  # blocks for which twins stay apart; 0 if the agent does not train on forked twins
    hyperparams: dict[str, Any] = field(default_factory=dict)
    same_span: bool = False  # whether all worlds have `span`, or each its own
    method: Any = None  # the user's function or its name, in place of `algo` and `policy`
    interface: str | None = None  # of that method, or of the loop
    fit_steps: int = 0  # the first of the steps, in which the default agent fits its model by regression
    impaired_worlds: bool = False  # whether some of the random worlds have channel errors or fronthaul limits
    loop: Any = None  # the user's generator function or its name, in place of a method
    code: str | None = None  # the `code_digest` of the method or the loop
    defaults: dict[str, Any] = field(default_factory=dict)  # of the env's keywords, beneath the settings

    def __post_init__(self) -> None:
        if self.method and self.loop:
            raise ValueError("give --method for a Stable-Baselines3 algorithm or --loop for a loop, not both")
        if not self.code_given:
            choice("algo", self.algo, ALGORITHMS)
            choice("policy", self.policy, POLICIES)
        else:
            choice("interface", self.interface, INTERFACES)
        if self.suite is not None:
            choice("suite", self.suite, list(SUITES))
        flag("random_worlds", self.random_worlds)
        whole("seed", self.seed, 0, 2**32 - 1)
        whole("steps", self.steps, 0, MOST_STEPS)
        whole("fit_steps", self.fit_steps, 0, MOST_STEPS)
        whole("n_envs", self.n_envs, 1, 1024)
        whole("clone_epochs", self.clone_epochs, 1, 10_000)
        whole("checkpoint_every", self.checkpoint_every, 1, MOST_STEPS)
        whole("validation_episodes", self.validation_episodes, 1, len(VALIDATION_SEEDS))
        if self.learning_rate is not None:
            number("learning_rate", self.learning_rate, 1e-9, 1)
        whole("rounds", self.rounds, 0, 100)
        whole("span", self.span, 0, WHOLE_EPISODE)
        number("the hyperparameter gamma", self.hyperparams.get("gamma", 0), 0, 1)
        if self.suite and (self.random_worlds or "scenario" in self.settings):
            raise ValueError(f"--{self.suite} chooses the scenarios: leave out scenario and --random-worlds")

    @property
    def label(self) -> str:
        """Its method, in messages."""
        if self.code_given:
            return f"--{'loop' if self.loop else 'method'} {plain(self.code_given)}"
        return f"--algo {self.algo} --policy {self.policy}"

    @property
    def code_given(self) -> Any:
        """The user's method or loop, or its name. None for one of our methods."""
        return self.loop or self.method

    def function(self) -> Any:
        """The user's method or loop itself."""
        given = self.code_given
        return (
            imported(f"the {'loop' if self.loop else 'method'}", given) if isinstance(given, str) else given
        )

    def code_now(self) -> str | None:
        """What `code` would be for a run that began now."""
        return code_digest(self.function()) if self.code_given else None

    def record(self) -> dict[str, Any]:
        """As JSON can hold it, with code replaced by its name."""
        return {each.name: plain(getattr(self, each.name)) for each in fields(self)}

    @cached_property
    def own_reward(self) -> bool:
        """Whether the user's id has a reward of its own."""
        return has_own_reward(self.make_env(), VALIDATION_SEEDS[0])

    @property
    def discount(self) -> float:
        """On twins. It is 0 where an action has no effect past its own block."""
        return float(self.hyperparams.get("gamma", 1 - 1 / (2 * self.span - 1)))

    @property
    def has_many_worlds(self) -> bool:
        return self.random_worlds or self.suite is not None

    def scenarios(self) -> list[dict[str, object]]:
        """The keywords of each scenario of its suite, or without one, none."""
        return [{"scenario": name} for name in SUITES[self.suite].scenarios] if self.suite else [{}]

    @classmethod
    def stored_in(cls, folder: Path) -> "Recipe":
        """The recipe of an earlier run."""
        if not (folder / RUN_FILE).exists():
            raise ValueError(f"{folder} holds no run to resume")
        return cls(**read_record(folder / RUN_FILE, "run")["recipe"])

    def check_folder(self, folder: Path, resume: bool) -> None:
        """Raise unless the folder holds no run, or this one but for its steps and its checkpoints."""
        if not resume:
            if (folder / RUN_FILE).exists():
                raise ValueError(f"{folder} already holds a run: add --resume, or choose another folder")
            return
        free = dict.fromkeys(("steps", "checkpoint_every"))
        if changed := differences(self.stored_in(folder).record() | free, self.record() | free):
            raise ValueError(f"{folder} holds another run: {changed}")

    def configs(self) -> list[Config]:
        """That of each of `scenarios`."""
        return [core_of(self.make_env(**world)).config for world in self.scenarios()]

    def make_env(self, **keywords: Any) -> Env:
        """Unless the keywords say how, it delivers by the estimate, or else by `greedy`."""
        make = EnvMaker.of(self.env, self.scenarios()[0] | self.settings | keywords).over(self.defaults)
        if "fast" in self.settings | keywords:
            return make()
        config = Config(**{key: make.keywords[key] for key in _CHOOSE_THE_DELIVERY if key in make.keywords})
        is_short = self.span and not make.keywords.get("fast") and config.slots_per_block <= SHORT_BLOCK
        if is_short or config.has_channel_error or make.keywords.get("fronthaul_limit_bps") is not None:
            return replace(make, keywords={"solver": "greedy"} | make.keywords | {"fast": False})()
        return replace(make, keywords=make.keywords | {"fast": True})()

    def reference(self) -> str:
        """The form of the paper's optimizer that is a fair opponent in its worlds."""
        return fair_form(self.configs())

    def scoring_command(self, folder: Path) -> list[str]:
        """The benchmark of a run in its own world, with the full delivery and a log's other rows."""
        scored = ["--policies", str(folder), "--out", f"{folder}-score"]
        if self.suite:
            return ["csn-gym", "benchmark", f"--{self.suite}", *scored]
        env = self.env.replace("CSN-Cache-Fast-v0", "CSN-Cache-v0")
        config = self.configs()[0]
        settings = {key: plain(getattr(config, key)) for key in self.defaults} | plain(self.settings)
        settings.pop("fast", None)
        settings |= {"trace_part": unseen_part(*config.trace_part)} if config.trace else {}
        settings |= {"fast": False} if EnvMaker.of(env, {}).keywords.get("fast") else {}
        command = ["csn-gym", "benchmark", "--env", env]
        for key, value in settings.items():
            text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            command += ["--set", f"{key}={'none' if value is None else text}"]
        return [*command, "--policies", self.reference(), *scored[1:]]
