"""Stock algorithms on the pair view."""

import numpy as np
import pytest

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from csn_gym import CacheEnv
from csn_gym.agents import pair_vec_env, train
from csn_gym.benchmark import Wrapped, run
from csn_gym.wrappers import PairView

OTHER_SIZE = {"n_files": 33, "n_sbs": 4}


def watts(policy, settings, seeds=(0,)):
    return run({"mine": policy}, seeds, settings=settings, progress=False).power_w.mean()


def by_hand(model, settings, **form):
    env = PairView(CacheEnv(**settings), **form)
    observation, _ = env.reset(seed=0)
    rewards = []
    for _ in range(settings["blocks_per_episode"]):
        actions, _ = model.predict(observation.reshape(-1, observation.shape[-1]), deterministic=True)
        observation, reward, *_ = env.step(actions.reshape(env.action_space.shape))
        rewards.append(reward)
    return -np.mean(rewards)


@pytest.mark.parametrize(
    ("name", "form"),
    [("A2C", {}), ("A2C", {"prices": False}), ("SAC", {}), ("TD3", {}), ("DQN", {"discrete": True})],
)
def test_a_model_trains_in_one_size_and_is_scored_in_another(name, form, small):
    envs = pair_vec_env([lambda: PairView(CacheEnv(**small), **form)] * 2)
    buffer = {} if name == "A2C" else {"buffer_size": 600, "batch_size": 16}
    model = getattr(sb3, name)("MlpPolicy", envs, gamma=0, seed=0, **buffer).learn(1200)
    assert watts(model, small | OTHER_SIZE) == pytest.approx(by_hand(model, small | OTHER_SIZE, **form))
    if buffer:
        assert model.replay_buffer.observations.shape[:2] == (5, 120)
        assert np.array_equal(model.replay_buffer.timeouts, model.replay_buffer.dones)


def ppo(envs, seed):
    return sb3.PPO(
        "MlpPolicy", envs, gamma=0, n_steps=2, batch_size=60, learning_rate=3e-3, n_epochs=1, seed=seed
    )


def test_stock_ppo_comes_near_priced_and_resumes(small, tmp_path):
    options = {"method": ppo, "interface": "pairs", "settings": small, "n_envs": 2, "quiet": True}
    untrained = train(tmp_path / "untrained", steps=0, **options).folder
    train(tmp_path / "run", steps=100, **options)
    trained = train(tmp_path / "run", steps=200, resume=True, quiet=True).folder
    before, after, priced = (watts(each, small, range(6)) for each in (untrained, trained, "priced"))
    assert after < min(before, 1.1 * priced)


def test_a_runs_vector_wrappers_go_with_it_into_another_size(small, tmp_path):
    def make(envs, seed):
        return ppo(VecFrameStack(VecNormalize(envs), 2), seed)

    trained = train(tmp_path, method=make, interface="pairs", settings=small, steps=40, n_envs=2, quiet=True)
    results = run([Wrapped(trained.folder)], [0], settings=small | OTHER_SIZE, progress=False)
    (said,) = results.attrs["connections"].values()
    assert "VecFrameStack" in said
    assert "statistics" in said.replace("no statistics", "")
    assert results.power_w.mean() < watts("uc", small | OTHER_SIZE)
