"""What a training run is asked to do, and the seeds that it may use. Needs no torch."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from csn_gym._util.checks import choice, number, whole
from csn_gym._util.files import differences, read_record
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.scoring.envs import Env, EnvMaker, make_env

POLICIES = ("ranked", "shared", "mlp")
DEFAULT_STEPS = {"ppo": 100_000, "sac": 10_000, "td3": 10_000, "dqn": 300_000}
RANKED_OFF_POLICY_STEPS = 20_000
TWINS = 4  # envs that PPO runs on one seed
# Seeds below a million are left for benchmarks.
VALIDATION_SEEDS = range(1_000_000, 1_001_000)
DEMONSTRATION_SEEDS = range(2_000_000, 2**40)


def training_seed(seed: int, steps_done: int) -> int:
    """The first env seed of a run, or of its continuation."""
    return (seed + 1) * 2**40 + steps_done


@dataclass(frozen=True)
class Recipe:
    """The options of `csn-gym train`. Training uses `fast=True` unless `settings` say otherwise."""

    algo: str = "ppo"
    policy: str = "shared"
    env: str = "CSN-Cache-v0"
    settings: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    steps: int = DEFAULT_STEPS["ppo"]
    n_envs: int = 8
    learning_rate: float | None = None
    demos: str | None = None
    clone_epochs: int = 20
    checkpoint_every: int = 5000
    validation_episodes: int = 12
    rounds: int = 0
    random_worlds: bool = False

    def __post_init__(self) -> None:
        choice("algo", self.algo, list(DEFAULT_STEPS))
        choice("policy", self.policy, POLICIES)
        whole("seed", self.seed, 0, 2**32 - 1)
        whole("steps", self.steps, 0, 2**39)
        whole("n_envs", self.n_envs, 1, 1024)
        whole("clone_epochs", self.clone_epochs, 1, 10_000)
        whole("checkpoint_every", self.checkpoint_every, 1, 2**39)
        whole("validation_episodes", self.validation_episodes, 1, len(VALIDATION_SEEDS))
        if self.learning_rate is not None:
            number("learning_rate", self.learning_rate, 1e-9, 1)
        if self.algo == "dqn" and self.policy != "mlp":
            raise ValueError("dqn trains SB3's MlpPolicy on CSN-Replace-v0: leave out --policy")
        if self.algo == "ppo" and self.policy != "ranked" and self.n_envs % TWINS:
            raise ValueError(f"n_envs must be a multiple of {TWINS} for ppo, got {self.n_envs}")
        if whole("rounds", self.rounds, 0, 100) and (self.algo, self.policy) != ("ppo", "shared"):
            raise ValueError("rounds are for the shared policy under ppo")
        if self.demos and self.policy != "shared":
            raise ValueError("demonstrations are cloned into the shared policy only")

    @classmethod
    def with_defaults(cls, **given: Any) -> "Recipe":
        """The options that are not given suit those that are."""
        env = given.get("env", cls.env).rpartition(":")[2]
        algo = given.setdefault("algo", "dqn" if env == "CSN-Replace-v0" else cls.algo)
        defaults: dict[str, Any] = {"steps": DEFAULT_STEPS.get(algo)}
        if algo == "dqn":  # An episode has thousands of steps.
            defaults |= {"policy": "mlp", "checkpoint_every": 100_000, "validation_episodes": 4}
        elif given.get("policy", "ranked" if env == "CSN-Cache-Ranked-v0" else cls.policy) == "ranked":
            defaults |= {"policy": "ranked", "checkpoint_every": 10_000}
            defaults |= {} if algo == "ppo" else {"steps": RANKED_OFF_POLICY_STEPS}
        return cls(**defaults | given)

    @classmethod
    def stored_in(cls, folder: Path) -> "Recipe":
        """The recipe of an earlier run."""
        if not (folder / RUN_FILE).exists():
            raise ValueError(f"{folder} holds no run to resume")
        return cls(**read_record(folder / RUN_FILE, "run")["recipe"])

    def check_continues(self, folder: Path) -> None:
        """Raise unless this is the folder's recipe, but for how long it runs and how often it saves."""
        free = dict.fromkeys(("steps", "checkpoint_every"))
        if changed := differences(asdict(self.stored_in(folder)) | free, asdict(self) | free):
            raise ValueError(f"{folder} holds another run: {changed}")

    def make_env(self, **keywords: Any) -> Env:
        return make_env(self.env, {"fast": True, **self.settings, **keywords})

    def scoring_command(self, folder: Path) -> list[str]:
        """The benchmark of a run on the world in which it was trained, with the full delivery."""
        env = self.env.replace("CSN-Cache-Fast-v0", "CSN-Cache-v0")
        settings = {key: value for key, value in self.settings.items() if key != "fast"}
        settings |= {"fast": False} if EnvMaker.of(env, {}).keywords.get("fast") else {}
        command = ["csn-gym", "benchmark", "--env", env]
        for key, value in settings.items():
            text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
            command += ["--set", f"{key}={'none' if value is None else text}"]
        return [*command, "--policies", "optimizer", str(folder), "--out", f"{folder}-score"]
