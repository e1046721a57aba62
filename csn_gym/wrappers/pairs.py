"""One small decision for each pair of a file and an SBS. Shapes: F files, B SBSs, D features."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from csn_gym._util.aliases import Array, Info, Step
from csn_gym._util.checks import finite_array, flag
from csn_gym.observation import action_for
from csn_gym.wrappers._layers import block_core
from csn_gym.wrappers.pair_credit import Credit
from csn_gym.wrappers.pair_features import BOUND, PLAIN_FEATURES, PRICED_FEATURES, Outlook


class PairView(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Shows a few features of each pair of a file and an SBS, and takes a score for each.

    The features mean the same in every world, so one small network can answer for all pairs, in a network
    of any size. The reward is the env's own. `info["pair_reward"]` holds each pair's credit, (F, B).

    ## Action Space
    `Box(-10, 10, (F, B))`. Each SBS keeps its best scored files. If the forecast does not repay a file's
    refill, it takes a positive score to fetch it.

    ## Observation Space
    `Box(-10, 10, (F, B, D))`, in the order of `feature_names`.

    Args:
        env: A block env.
        prices: Whether the savings come from the measured prices of `priced`, or from the gains alone.
        discrete: The action is 1 where the SBS wants the file, and else 0. The feature `lead` breaks ties.
        credit: False leaves out `info["pair_reward"]`, and saves its time.

    Example:
        >>> env = PairView(gym.make("CSN-Cache-v0", slots_per_block=10))
        >>> observation, _ = env.reset(seed=0)
        >>> scores = observation[..., env.feature_names.index("saving")]
        >>> env.step(scores)[4]["pair_reward"].shape
        (100, 7)
    """

    def __init__(
        self, env: gym.Env[Array, Array], prices: bool = True, discrete: bool = False, credit: bool = True
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, prices=prices, discrete=discrete, credit=credit)
        gym.Wrapper.__init__(self, env)
        self._core = block_core(env, "PairView")
        self.prices = flag("prices", prices)
        self.discrete = flag("discrete", discrete)
        self._gives_credit = flag("credit", credit)
        self.feature_names = PRICED_FEATURES if prices else PLAIN_FEATURES
        self._shape = shape = self._core.config.n_files, self._core.config.n_sbs
        self.observation_space = Box(-BOUND, BOUND, (*shape, len(self.feature_names)), np.float32)
        self.action_space = MultiDiscrete(np.full(shape, 2)) if discrete else Box(-BOUND, BOUND, shape)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start an episode."""
        _, info = self.env.reset(seed=seed, options=options)
        first = self._core.last_outcome
        storage = self._core.storage
        self._outlooks = [Outlook(first, storage, self.prices)]
        if self._gives_credit and not self.prices:  # The last one is the credit's, which always has prices.
            self._outlooks.append(Outlook(first, storage, prices=True))
        self._credit = Credit(first.block, storage)
        return self._observe(), info

    def step(self, action: Array) -> Step[Array]:
        """Fill the caches, and deliver one block."""
        core = self._core
        scores = self._scores(action)
        plan = self._outlooks[0].plan
        order = np.argsort(-scores, axis=0, kind="stable")
        pays_back = plan.worth_w >= -1e-9
        most = np.where(pays_back | (scores > 0), 1.0, plan.before)
        cache = core.storage.fill(order, most)
        _, reward, terminated, truncated, info = self.env.step(action_for(cache))
        if self._gives_credit:
            credit = self._credit.of_choice(self._outlooks[-1].plan, order, most, cache)
            info = info | {"pair_reward": credit}
        for outlook in self._outlooks:
            outlook.update(core.last_outcome)
        return self._observe(), reward, terminated, truncated, info

    def can_show(self, observations: Array) -> bool:
        """False if the fractions in a batch lie outside 0 to 1. `scoring` asks this of a model's last one."""
        rows = observations.reshape(-1, len(self.feature_names))
        fractions = rows[:, [self.feature_names.index(name) for name in ("plan", "cache")]]
        return np.allclose(fractions, fractions.clip(0, 1), atol=1e-4)

    def _scores(self, action: Array) -> Array:
        scores = finite_array("action", action, float, self._shape)
        if not self.discrete:
            return scores
        if not np.isin(scores, (0, 1)).all():
            raise ValueError("the discrete form takes 0 or 1 for each pair")
        return (4 * scores - 2) * BOUND + self._lead

    def _observe(self) -> Array:
        features = self._outlooks[0].features()
        self._lead = features[..., self.feature_names.index("lead")].copy()
        return features


def pair_spaces(observations: gym.Space[Any], actions: gym.Space[Any]) -> tuple[Box, gym.Space[Any]]:
    """Those of one pair, from those of a `PairView` or of a wrapper around it."""
    if not isinstance(observations, Box) or observations.shape[:2] != actions.shape:
        raise ValueError("a wrapper around PairView must keep the axes of the files and the SBSs in front")
    row = Box(observations.low[0, 0], observations.high[0, 0], dtype=np.float32)
    return row, Box(actions.low[0, :1], actions.high[0, :1]) if isinstance(actions, Box) else Discrete(2)
