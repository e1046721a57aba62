"""Every kind of model gets the score that it has in its own env, or is refused."""

import random

import gymnasium as gym
import numpy as np
import pytest

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")

from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from csn_gym import CacheEnv, Policy
from csn_gym.agents import SharedPolicy, load_agent
from csn_gym.baselines import LRU
from csn_gym.benchmark import PolicyError, Wrapped, run
from csn_gym.multi_agent import parallel_env
from csn_gym.replacement import ReplaceEnv
from csn_gym.wrappers import DictView, MeasuredView, RankedView, RelativeReward

SEEDS = [0, 1]


@pytest.fixture
def score(small):
    return lambda policy, **more: run(
        {"m": policy}, SEEDS, settings=small, progress=False, **more
    ).power_w.sum()


def own_score(model, env, see=lambda observation: observation):
    """The loop that a user would write."""
    watts = 0.0
    for seed in SEEDS:
        (observation, _), state, ended = env.reset(seed=seed), None, False
        while not ended:
            masks = {"action_masks": env.action_masks()} if isinstance(model, contrib.MaskablePPO) else {}
            action, state = model.predict(see(observation), state, deterministic=True, **masks)
            observation, _, _, ended, info = env.step(action)
            watts += sum(info.get("sbs_power_w", ()))
    return pytest.approx(watts)


def lively(model):
    """Larger weights, so that the action depends strongly on the observation and the state."""
    generator = torch.Generator().manual_seed(0)
    for weight in model.policy.parameters():
        weight.data = 0.2 * torch.randn(weight.shape, generator=generator)
    return model


SMALL_BUFFER = {"buffer_size": 10}
KINDS = {
    "ranked": (
        sb3.PPO,
        "MlpPolicy",
        lambda **k: RankedView(RelativeReward(CacheEnv(**k)), 7),
        {"use_sde": True},
    ),
    "dict": (sb3.A2C, "MultiInputPolicy", lambda **k: DictView(CacheEnv(**k)), {}),
    "measured": (sb3.A2C, "MultiInputPolicy", lambda **k: MeasuredView(CacheEnv(**k)), {}),
    "recurrent": (contrib.RecurrentPPO, "MlpLstmPolicy", CacheEnv, {}),
    "tqc": (contrib.TQC, "MlpPolicy", CacheEnv, SMALL_BUFFER),
    "crossq": (contrib.CrossQ, "MlpPolicy", CacheEnv, SMALL_BUFFER | {"policy_kwargs": {"net_arch": [8]}}),
    "ars": (contrib.ARS, "LinearPolicy", CacheEnv, {}),
    "ddpg": (sb3.DDPG, "MlpPolicy", lambda **k: RankedView(CacheEnv(**k)), SMALL_BUFFER),
    "dqn": (sb3.DQN, "MlpPolicy", lambda **k: ReplaceEnv(candidates=3, **k), SMALL_BUFFER),
    "qrdqn": (contrib.QRDQN, "MlpPolicy", ReplaceEnv, SMALL_BUFFER),
    "maskable": (contrib.MaskablePPO, "MlpPolicy", ReplaceEnv, {"n_steps": 64}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_and_its_zip_are_recognised_by_their_spaces(kind, small, score, tmp_path):
    algorithm, policy, make, keywords = KINDS[kind]
    model = algorithm(policy, make(**small), seed=0, **keywords)
    lively(model.learn(64) if kind == "maskable" else model).save(tmp_path / "m.zip")
    assert score(model) == score(tmp_path / "m.zip") == own_score(model, make(**small))
    assert score(model, env="CSN-Replace-v0") == score(model)


def test_a_shared_policy_and_a_team_score_as_in_the_multi_agent_env(small, score):
    env = parallel_env(**small)
    spaces = gym.Env()
    spaces.observation_space, spaces.action_space = env.observation_space("sbs_0"), env.action_space("sbs_0")
    model, watts = lively(contrib.RecurrentPPO("MlpLstmPolicy", spaces)), 0.0
    for seed in SEEDS:
        (observations, _), states = env.reset(seed), dict.fromkeys(env.agents)
        while env.agents:
            actions = {}
            for agent in env.agents:
                actions[agent], states[agent] = model.predict(
                    observations[agent], states[agent], deterministic=True
                )
            observations, rewards, *_ = env.step(actions)
            watts -= rewards["sbs_0"]
    assert score(model) == score(dict.fromkeys(env.possible_agents, model)) == pytest.approx(watts)


def test_a_function_names_its_interface_and_baselines_run_on_any_id(score):
    assert (
        score(Wrapped(lambda _: 1, "replace"))
        == score(lambda _: 1, env="CSN-Replace-v0")
        == pytest.approx(score("lru"))
    )
    assert score("lru", env="CSN-Replace-v0") == score("lru")
    assert score("priced", env="CSN-Cache-Ranked-v0") == score("priced", env="CSN-Cache-Fast-v0")


def rescale(env):
    return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def mirror(env):
    env = gym.wrappers.TransformReward(env, lambda reward: 0.0)
    return gym.wrappers.TransformObservation(env, lambda observation: observation[::-1].copy(), None)


@pytest.mark.parametrize(
    ("policy", "wrap"),
    [
        ("MlpPolicy", rescale),
        (SharedPolicy, rescale),
        ("MlpPolicy", mirror),
        ("MlpPolicy", gym.wrappers.NormalizeObservation),
    ],
)
def test_other_wrappers_must_be_handed_in(policy, wrap, small, score, tmp_path):
    env = wrap(CacheEnv(**small))
    model = lively(sb3.PPO(policy, env, n_steps=16, batch_size=16, seed=0).learn(16))
    model.save(tmp_path / "m.zip")
    env.update_running_mean = False
    for source in (model, tmp_path / "m.zip"):
        with pytest.raises(
            ValueError, match=r"^policy 'm' cannot be scored: .*Wrapped\(model, wrap\)[^\n]*$"
        ):
            score(source)
    assert score(Wrapped(model, wrap)) == own_score(model, env)
    if wrap is gym.wrappers.NormalizeObservation:
        with pytest.raises(ValueError, match="without the statistics"):
            score(Wrapped(tmp_path / "m.zip", wrap))


@pytest.mark.parametrize(
    ("algorithm", "keywords"), [(sb3.PPO, {"n_steps": 64}), (sb3.SAC, {"buffer_size": 99})]
)
def test_vecnormalize_is_applied_or_asked_for(algorithm, keywords, small, score, tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: RankedView(CacheEnv(**small))]))
    model = lively(algorithm("MlpPolicy", envs, seed=0, **keywords).learn(64))
    model.save(zipped := tmp_path / "m.zip")
    expected = own_score(model, RankedView(CacheEnv(**small)), envs.normalize_obs)
    assert expected != own_score(model, RankedView(CacheEnv(**small)))
    for source in (zipped, algorithm.load(zipped)):
        with pytest.raises(ValueError, match="VecNormalize statistics are missing"):
            score(source)
    envs.save(other := tmp_path / "other.pkl")
    assert score(model) == score(Wrapped(zipped, vec_normalize=other)) == expected
    other.rename(tmp_path / "vecnormalize.pkl")
    assert score(zipped) == expected


def test_a_model_for_another_number_of_sbss_is_refused(small, score):
    with pytest.raises(ValueError, match="training settings"):
        score(sb3.PPO("MlpPolicy", RankedView(CacheEnv(**small | {"n_sbs": 2}), 9)))


def test_loading_leaves_the_global_generators_alone(small, tmp_path):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    sb3.PPO("MlpPolicy", CacheEnv(**small), seed=0).save(tmp_path / "m.zip")
    random.random(), np.random.random(700), torch.rand(1)  # noqa: NPY002
    before = states()
    load_agent(tmp_path / "m.zip")
    assert states() == before


def test_reset_takes_a_wrapped_env(small):
    env, policy = gym.make("CSN-Cache-v0", **small), LRU()
    env.reset(seed=0)
    policy.reset(env)
    assert env.unwrapped.slot_hook == policy.after_slot


class Uniform(Policy):
    def act(self, observation):
        return self.env.action_from_cache(self.env.storage.uniform())


class OwnSeed(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=5)


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (rescale, "outside the wrapped env's action space"),
        (lambda env: gym.wrappers.TimeLimit(env, 2), "after 2 of its 3"),
        (OwnSeed, "did not pass the seed on"),
    ],
)
def test_an_episode_that_cannot_be_compared_fails(wrap, message, score):
    with pytest.raises(PolicyError, match=message):
        score(Wrapped(Uniform, wrap))
