"""Train in a new world in each episode: a random one, or a scenario of a suite."""

from collections.abc import Callable, Sequence

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Info
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import SHORT_BLOCK, VALIDATION_SEEDS, Recipe, training_seed
from csn_gym.config import SCENARIOS, Config, random_worlds
from csn_gym.config.random_worlds import LARGEST, SET_BY_CHANNELS
from csn_gym.observation import Layout
from csn_gym.scoring.envs import Env, EnvMaker, core_of
from csn_gym.scoring.interfaces import candidates_of
from csn_gym.scoring.wrapped import PAIR_INTERFACES
from csn_gym.wrappers import RankedView
from csn_gym.wrappers.ranked import share_with_choice

# The chances of a usual world, of short blocks, of a dear refill and of blocks of any length
USUAL_PACES = 0.76, 0.12, 0.12, 0.0
FITTED_PACES = 0.5, 0.3, 0.05, 0.15  # in regression, since a forecast is hardest from few slots
PLANNED_PACES = 0.0, 0.75, 0.25, 0.0  # after it, since PPO earns nothing in a usual world
MOST_LOAD = 0.6  # of the antennas
MOST_DRAWS = 200  # of a world for one episode
SETS_THE_SPACES = {"ranked": ["n_sbs"], "swaps": ["n_sbs"], "replace": []}  # In the others all sizes do.
SETS_THE_SPACES["measured"] = [*LARGEST, "fetch_by_size", "n_antennas"]
SETS_THE_SPACES |= {name: ["n_files", "n_sbs"] for name in PAIR_INTERFACES}  # They set the rows.


class Worlds:
    """The worlds of a recipe. What the user has set stays, and so does what fixes the agent's spaces."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        env = recipe.make_env()
        self.config = core_of(env).config
        self._configs = recipe.configs()
        given = EnvMaker.of(recipe.env, recipe.settings).keywords
        self.fixed = {*given, *SCENARIOS[self.config.scenario]}
        if self.fixed & {"n_users", "user_xy", "path_gain_db"} or np.ndim(self.config.users_per_pattern):
            self.fixed |= {"n_patterns", "users_per_pattern"}
        if self.config.channels is not None:
            self.fixed |= set(SET_BY_CHANNELS)
        method = method_of(recipe)
        self.fixed |= set() if method.any_size else set(SETS_THE_SPACES.get(method.view, LARGEST))
        if method.interface == "per-sbs":  # The global state keeps its size.
            self.fixed |= set(LARGEST)
        is_ranked = method.view == "ranked"
        self.candidates = (candidates_of(env) or RankedView(env).candidates) if is_ranked else None
        self._takes_candidates = is_ranked and candidates_of(env) is not None

    def of_seed(self, seed: int, paces: Sequence[float] = USUAL_PACES) -> dict[str, object]:
        """Keywords, to go over the recipe's. In the ranked view, they leave every SBS a choice."""
        rng = np.random.default_rng(seed)
        if self._recipe.suite:
            return self._scenario(seed, rng)
        # Validation comes first, and shows that such worlds exist. The training need not give up so soon.
        for _ in range(MOST_DRAWS if seed in VALIDATION_SEEDS else 1000 * MOST_DRAWS):
            try:
                return self._checked(self._draw(rng, paces), seed)
            except ValueError as error:
                reason = error
        raise ValueError(f"no random world suits these settings: {reason}")

    def for_regression(self, seed: int) -> dict[str, object]:
        """The same, but the scenarios of a suite are equally likely, and one world needs no keywords."""
        if self._recipe.random_worlds:
            return self.of_seed(seed, FITTED_PACES)
        scenarios = self._recipe.scenarios()
        return scenarios[seed % len(scenarios)]

    def _checked(self, world: dict[str, object], seed: int) -> dict[str, object]:
        """Raise ValueError for a world that contradicts the settings, or that the agent cannot use."""
        env = core_of(self._recipe.make_env(**world))
        if self._recipe.span and self._is_crowded(env.config):
            raise ValueError("it has too many users for its antennas")
        if self.candidates and share_with_choice(env, self.candidates, seed) < 1:
            raise ValueError(f"{self.candidates} candidates leave no choice: set more candidates")
        return world

    def _is_crowded(self, config: Config) -> bool:
        """Near outage a block takes long to deliver, and its power says little about the caches."""
        if "n_antennas" in self.fixed:
            return False
        target = config.sinr_target.mean()
        antennas_needed = config.load * config.n_users * target / (1 + target)
        return bool(antennas_needed > MOST_LOAD * config.n_sbs * config.n_antennas and config.n_antennas < 8)

    def _scenario(self, seed: int, rng: np.random.Generator) -> dict[str, object]:
        """Validation takes the scenarios in turn. Training gives each the same number of blocks."""
        scenarios = self._recipe.scenarios()
        if seed in VALIDATION_SEEDS:
            return scenarios[seed % len(scenarios)]
        chances = np.array([1 / config.blocks_per_episode for config in self._configs])
        return scenarios[rng.choice(len(scenarios), p=chances / chances.sum())]

    def largest(self) -> Layout:
        """Sizes that none of the worlds exceeds."""
        if self._recipe.random_worlds:
            most = LARGEST | {name: getattr(self.config, name) for name in LARGEST if name in self.fixed}
            return Layout(random_worlds.count_users(most), most["n_files"], most["n_sbs"])
        counts = [(config.n_users, config.n_files, config.n_sbs) for config in self._configs]
        return Layout(*np.max(counts, axis=0).tolist())

    def _draw(self, rng: np.random.Generator, paces: Sequence[float]) -> dict[str, object]:
        sizes = random_worlds.draw_sizes(rng)
        sizes["n_files"] = max(sizes["n_files"], self.candidates or 0)
        sizes |= {name: getattr(self.config, name) for name in sizes if name in self.fixed}
        world = sizes | random_worlds.draw_conditions(rng, sizes)
        if self._recipe.span:
            slots = self.config.slots_per_block
            world |= random_worlds.draw_pace(rng, world, slots if slots <= SHORT_BLOCK else None, paces)
        world |= random_worlds.draw_impairments(rng, world) if self._recipe.impaired_worlds else {}
        world = {name: value for name, value in world.items() if name not in self.fixed}
        return world | ({"candidates": self.candidates} if self._takes_candidates else {})


class NewWorldEachEpisode(gym.Wrapper[object, object, object, object]):
    """Makes its env anew at each reset, from the episode's seed. All that `make` gives have one's spaces."""

    def __init__(self, make: Callable[[int], Env]) -> None:
        super().__init__(make(VALIDATION_SEEDS[0]))  # It gives the spaces, and is never stepped.
        self._make = make
        self._seeds = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[object, Info]:
        if seed is not None:
            self._seeds = np.random.default_rng(seed)
        episode_seed = int(self._seeds.integers(training_seed(0, 0), 2**62))
        self.env = self._make(episode_seed)
        return self.env.reset(seed=episode_seed, options=options)
