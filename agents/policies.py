"""The shared-weight network as Stable-Baselines3 policies.

While exploring, they act around a soft cache that just fills the storage. With
`deterministic=True` they fill each SBS with its best whole files.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor as SACActor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import Actor as TD3Actor
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from csn_gym._util.aliases import Array
from csn_gym.agents.networks.constants import Constants
from csn_gym.agents.networks.narrow import planning_network
from csn_gym.agents.networks.shared import WIDTH, ScoreNetwork, cache_logits, greedy_action
from csn_gym.agents.networks.shared_agent import NetworkPolicy, PlanningAgent
from csn_gym.agents.networks.shared_planning import with_noise
from csn_gym.model.storage import Storage
from csn_gym.observation import Layout, Views, action_for
from csn_gym.policy import Policy
from csn_gym.scoring.contracts import Space
from csn_gym.scoring.spaces import fits

PADDING_LOGIT = -30.0
_OF_OPTIMIZER = ("optimizer_class", "optimizer_kwargs")


def _refuse_sde(keywords: dict[str, Any]) -> None:
    if keywords.get("use_sde"):
        raise ValueError("the shared policies have their own exploration: leave use_sde=False")


def _views(layout: Layout, observations: Tensor) -> Views:
    views = layout.split(observations)
    if observations[:, : 2 * layout.n_users * layout.n_files].min() < 0:
        raise ValueError(
            "the shared policies need the env's own observations, and these are normalised: "
            "use VecNormalize(norm_obs=False), and no wrapper that rescales them"
        )
    return views


class Head(nn.Module):
    """From flat observations to flat actions."""

    def __init__(self, observation_space: Space, action_space: Space, rounds: int = 0) -> None:
        super().__init__()
        self.layout = Layout.of(observation_space, action_space)
        self.network = ScoreNetwork(rounds)

    def forward(self, observations: Tensor) -> Tensor:
        """The soft action before a tanh: half the cache's logits."""
        views = _views(self.layout, observations)
        scores = self.network(views)
        # A bounded spread keeps the sigmoids, and so the critic's gradient, alive.
        spread = (1 + scores.var(dim=2, keepdim=True, correction=0) / 9).sqrt()
        return cache_logits(scores / spread, views) / 2

    def greedy(self, observations: Tensor) -> Tensor:
        scores = self.network(_views(self.layout, observations.float()))
        action = greedy_action(scores.numpy(force=True), self.layout.split(observations.numpy(force=True)))
        return torch.from_numpy(action).to(scores.device)


class _WithHead:
    """What the policies that act by a `Head` share."""

    def as_agent(self: Any, deterministic: bool) -> Policy | None:
        """Its weights as a policy for any size, if they alone give its actions. `scoring` asks for this."""
        head = next(module for module in self.modules() if isinstance(module, Head))
        is_plain = type(self).__module__ == __name__ and fits(self, *head.layout.spaces())
        return NetworkPolicy(copy.deepcopy(head.network).cpu()) if is_plain and deterministic else None


class _ActorAndCritic(nn.Module):
    latent_dim_pi = 1
    latent_dim_vf = WIDTH

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head = head
        self.critic = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh())

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        views = _views(self.head.layout, observations)
        features = self.head.network.features(views)
        action = torch.tanh(cache_logits(self.head.network.scores(features, views), views) / 2)
        # Sure choices go past the edge of the box, where the noise no longer reaches them.
        return action + action**9, self.critic(features.detach().mean(dim=(1, 2)))

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self(observations)[1]


class SharedPolicy(_WithHead, ActorCriticPolicy):
    """For PPO and A2C.

    In a dense network, `policy_kwargs={"rounds": 10}` lets the SBSs coordinate what they hold.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> env = gym.make("CSN-Cache-Fast-v0")
        >>> model = PPO(SharedPolicy, env)
        >>> model.predict(env.reset(seed=0)[0], deterministic=True)[0].shape
        (700,)
    """

    free_keywords = (*_OF_OPTIMIZER, "rounds", "log_std_init", "ortho_init")  # SB3's others have no effect.

    def __init__(self, *arguments: Any, rounds: int = 0, **keywords: Any) -> None:
        _refuse_sde(keywords)
        self.rounds = rounds  # The base class builds the network, so it is needed first.
        super().__init__(*arguments, **{"ortho_init": False, "log_std_init": -1.2, **keywords})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"rounds": self.rounds}

    def _build_mlp_extractor(self) -> None:
        head = Head(self.observation_space, self.action_space, self.rounds)
        self.mlp_extractor: Any = _ActorAndCritic(head)

    def _build(self, lr_schedule: Schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.log_std = nn.Parameter(torch.tensor([self.log_std_init]))
        keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **keywords)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self.mlp_extractor.head.greedy(observation) if deterministic else super()._predict(observation)


class SharedPlanningPolicy(ActorCriticPolicy):
    """For PPO on twins, whose rewards need no critic. `csn-gym train` trains it by default.

    While it explores, an entry of its action is positive where the SBS asks for the file, and the env must
    be inside `ChosenFiles`. With `deterministic=True` the action is that of the block env.

    Args:
        rounds: In which the SBSs coordinate.
        home: The world's `Constants`.
        any_size: Each observation begins with its own `Constants`, and it and the action end in padding.
        fitted: Regression fits its model, which the reward then leaves alone.
    """

    free_keywords = (*_OF_OPTIMIZER, "rounds")
    unused_hyperparams = ("vf_coef", "clip_range_vf")

    def __init__(
        self,
        *arguments: Any,
        rounds: int,
        home: Sequence[float],
        any_size: bool = False,
        fitted: bool = True,
        **keywords: Any,
    ) -> None:
        _refuse_sde(keywords)
        self._shape = rounds, home  # The base class builds the network, so these are needed first.
        self.any_size = any_size
        self.fitted = fitted
        super().__init__(*arguments, **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        rounds, home = self._shape
        own = {"rounds": rounds, "home": home, "any_size": self.any_size, "fitted": self.fitted}
        return spaces | own | {"lr_schedule": self._dummy_schedule}

    def as_agent(self, deterministic: bool) -> Policy | None:
        """Its network as a policy that reads the constants of the world in which it is scored."""
        return PlanningAgent(self.network, deterministic) if type(self).__module__ == __name__ else None

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = planning_network(*self._shape)
        keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **keywords)

    def to(self, *_: Any, **__: Any) -> Self:
        """Its plan is compiled code for the CPU, so it stays there, whatever device the algorithm has."""
        return self

    def _worlds(self, observations: Tensor) -> Iterator[tuple[Array, Views, Tensor]]:
        """For each size of world: its rows of the batch, their views, and their constants."""
        constants = self.network.home_constants().expand(len(observations), -1)
        if self.any_size:
            constants, observations = observations.tensor_split([constants.shape[1]], dim=1)
        sizes, kinds = np.unique(constants[:, :3].numpy().astype(int), axis=0, return_inverse=True)
        for kind, layout in enumerate(Layout(*each) for each in sizes.tolist()):
            rows = np.flatnonzero(kinds == kind)
            yield rows, _views(layout, observations[rows, : layout.size]), constants[rows]

    def _logits(self, observations: Tensor) -> Tensor:
        """(n, actions). Twins that have just been forked see the same, which is worked out once."""
        device = observations.device
        observations = observations.cpu()
        first_alike: dict[bytes, int] = {}
        firsts = [first_alike.setdefault(row.tobytes(), i) for i, row in enumerate(observations.numpy())]
        distinct, copies = np.unique(firsts, return_inverse=True)
        logits = torch.full((len(distinct), *self.action_space.shape), PADDING_LOGIT)  # type: ignore[misc]
        for rows, views, constants in self._worlds(observations[distinct].float()):
            own = self.network.logits(views, constants, trains_model=not self.fitted).mT.flatten(1)
            logits[rows, : own.shape[1]] = own
        return logits[copies].to(device)

    def _log_chance(self, logits: Tensor, actions: Tensor) -> Tensor:
        return nn.functional.logsigmoid(torch.where(actions > 0, logits, -logits)).sum(dim=1)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        logits = self._logits(obs)
        actions = nn.functional.softsign(with_noise(logits))
        return actions, self.predict_values(obs), self._log_chance(logits, actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In place of the entropy it gives the log of the choices' variance, which suits any size."""
        logits = self._logits(obs)
        variance = (torch.sigmoid(logits) * torch.sigmoid(-logits)).sum(dim=1)
        return self.predict_values(obs), self._log_chance(logits, actions), torch.log1p(variance)

    def predict_values(self, obs: Any) -> Tensor:
        return torch.zeros(len(obs), 1, device=obs.device)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        if not deterministic:
            return self(observation)[0]
        actions = torch.zeros((len(observation), *self.action_space.shape))  # type: ignore[misc]
        for rows, views, constants in self._worlds(observation.float().cpu()):
            for i, logits in enumerate(self.network.logits(views, constants).numpy(force=True)):
                sizes = views.file_size[i].double().numpy()
                # In single precision 0.2 * 100 files is not 20: round, so that whole files stay whole.
                storage = Storage.of(sizes, views.cache_fraction[i].double().numpy().round(6))
                update_cost = float(Constants(*constants[i]).update_cost)
                cache = storage.chosen(logits.T, views.cache[i].double().numpy(), update_cost)
                actions[rows[i], : cache.size] = torch.from_numpy(action_for(cache))
        return actions


class _Critic(BaseModel):
    """Q is linear in the change of the cache, with a learned worth for each (file, SBS) pair."""

    def __init__(self, observation_space: Space, action_space: Space, n_critics: int) -> None:
        super().__init__(observation_space, action_space)
        self.layout = Layout.of(observation_space, action_space)
        self.network = ScoreNetwork()
        self.worth = nn.Linear(WIDTH, n_critics)
        self.value = nn.Linear(WIDTH, n_critics)

    def forward(self, observations: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        views = _views(self.layout, observations.float())
        features = self.network.features(views)
        wish = (actions.view_as(views.cache) + 1) / 2
        used = (wish * views.file_size[..., None]).sum(1) / views.file_size.sum(1, keepdim=True)
        fits = (views.cache_fraction / (used + 1e-6)).clamp(max=1)  # stands in for the projection
        change = (wish * fits[:, None] - views.cache).mT
        worth = torch.exp((self.worth(features) - 4).clamp(max=3))
        q = (worth * change[..., None]).sum(dim=(1, 2)) + self.value(features.mean(dim=(1, 2)))
        return q.split(1, dim=1)

    def q1_forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        return self(observations, actions)[0]


class _Constant(nn.Module):
    def __init__(self, value: float) -> None:
        super().__init__()
        self.value = nn.Parameter(torch.tensor([value]))

    def forward(self, _: Tensor) -> Tensor:
        return self.value


class _OffPolicy(_WithHead):
    """What the SAC and TD3 policies share. SB3's own layers are built one unit wide, then replaced."""

    observation_space: Space
    action_space: Space
    critic_kwargs: dict[str, Any]
    device: Any
    free_keywords = (*_OF_OPTIMIZER, "n_critics")

    def make_critic(self, features_extractor: nn.Module | None = None) -> Any:
        critic = _Critic(self.observation_space, self.action_space, self.critic_kwargs["n_critics"])
        return critic.to(self.device)

    def _actor_arguments(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**spaces, "net_arch": [], "features_extractor": nn.Flatten(), "features_dim": 1}


class SharedSACPolicy(_OffPolicy, SACPolicy):
    """For SAC.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import SAC
        >>> env = gym.make("CSN-Cache-Fast-v0")
        >>> model = SAC(SharedSACPolicy, env, buffer_size=100)
        >>> model.predict(env.reset(seed=0)[0], deterministic=True)[0].shape
        (700,)
    """

    def make_actor(self, features_extractor: nn.Module | None = None) -> SACActor:
        _refuse_sde(self.actor_kwargs)
        actor: Any = SACActor(**self._actor_arguments())
        actor.mu = Head(self.observation_space, self.action_space)
        actor.log_std = _Constant(-0.7)
        return actor.to(self.device)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        head: Any = self.actor.mu
        return head.greedy(observation) if deterministic else super()._predict(observation)


class SharedTD3Policy(_OffPolicy, TD3Policy):
    """For TD3 and DDPG, which need an `action_noise` to explore.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import TD3
        >>> env = gym.make("CSN-Cache-Fast-v0")
        >>> model = TD3(SharedTD3Policy, env, buffer_size=100)
        >>> model.predict(env.reset(seed=0)[0], deterministic=True)[0].shape
        (700,)
    """

    def make_actor(self, features_extractor: nn.Module | None = None) -> TD3Actor:
        actor = TD3Actor(**self._actor_arguments())
        actor.mu = nn.Sequential(Head(self.observation_space, self.action_space), nn.Tanh())
        return actor.to(self.device)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        head: Any = self.actor.mu[0]
        return head.greedy(observation) if deterministic else super()._predict(observation)


def head_of(policy: nn.Module) -> Head | SharedPlanningPolicy | None:
    """The part of one of these policies that holds its acting `network`; None for any other policy."""
    heads = (module for module in policy.modules() if isinstance(module, Head | SharedPlanningPolicy))
    return next(heads, None)
