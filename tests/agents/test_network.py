"""The shared-weight network and its SB3 policies."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from csn_gym import CacheEnv
from csn_gym.agents import Pretrained, SharedPolicy, SharedSACPolicy, load_agent
from csn_gym.agents.networks.shared import ScoreNetwork, cache_logits, greedy_action
from csn_gym.agents.shipped import WEIGHTS
from csn_gym.agents.shipped.forecast_training import examples, loss_of
from csn_gym.agents.training.recipe import VALIDATION_SEEDS
from csn_gym.baselines import AlternatingOptimizer
from csn_gym.benchmark import run
from csn_gym.observation import Views
from csn_gym.policy import as_policy
from csn_gym.scoring.loop import mean_power_w


@pytest.fixture
def train(cli, small_flags):
    flags = [*small_flags, "--set", "slots_per_block=40", "--quiet", "--out", "run"]
    return lambda *more: cli("train", *flags, "--validation-episodes", 4, *more)


@pytest.mark.parametrize("env_id", [key for key in gym.registry if key.startswith("CSN-")])
def test_sb3s_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, slots_per_block=10))


@pytest.mark.parametrize("policy", ["MlpPolicy", SharedPolicy])
def test_plain_ppo_trains_saves_and_loads(policy, small, tmp_path):
    env = gym.make("CSN-Cache-v0", **small)
    model = sb3.PPO(policy, env, n_steps=64, seed=0)
    before = model.policy.parameters_to_vector()
    model.learn(64).save(tmp_path / "model.zip")
    assert not np.array_equal(before, model.policy.parameters_to_vector())
    watts = [
        mean_power_w(env.unwrapped, p, [0]) for p in (as_policy(model), load_agent(tmp_path / "model.zip"))
    ]
    assert watts[0] == watts[1]


def _batch(started, **keywords):
    env = started(file_sizes=np.linspace(1, 3, 20), cache_fraction=[0.1, 0.3, 0.5], **keywords)
    observation = env.step(np.random.default_rng(0).uniform(-1, 1, 60))[0]
    return env, env.split_observation(torch.from_numpy(observation)[None])


@pytest.mark.parametrize("rounds", [0, 4])
def test_the_network_is_equivariant(rounds, started):
    torch.manual_seed(0)
    network, (_, views) = ScoreNetwork(rounds), _batch(started)
    torch.nn.init.normal_(network.score.weight)
    rng = np.random.default_rng(0)
    orders = {4: rng.permutation(4), 20: rng.permutation(20), 3: [2, 0, 1]}

    def shuffled(part):
        part = part[:, orders[part.shape[1]]]
        return part[:, :, orders[part.shape[2]]] if part.ndim == 3 else part

    scores = network(views)
    assert scores.std() > 0.1
    torch.testing.assert_close(network(Views(*map(shuffled, views))), shuffled(scores), atol=1e-3, rtol=1e-4)


def test_soft_and_greedy_caches_fill_the_storage(started):
    env, views = _batch(started)
    scores = 3 * torch.randn(1, 3, 20, generator=torch.Generator().manual_seed(0))
    soft = torch.sigmoid(cache_logits(scores, views)).view(20, 3).numpy()
    hard = (greedy_action(scores.numpy(), Views(*map(np.asarray, views))).reshape(20, 3) + 1) / 2
    assert env.storage.used(soft) == pytest.approx(env.storage.capacity, rel=1e-3)
    best = env.storage.knapsack(scores[0].T.numpy() * env.storage.sizes[:, None])
    assert hard == pytest.approx(best, abs=1e-3)


def test_a_model_that_does_not_fit_says_what_differs(train, cli):
    assert train("--policy", "mlp", "--steps", 0)[0] == 0
    status, _, errors = cli("benchmark", "--policies", "run", "--out", "out")
    assert status == 2
    assert "n_files is 20 in the model, 100 in the env" in errors


@pytest.mark.parametrize("name", ["junk.npz", "junk.zip"])
def test_a_file_that_is_no_model_is_refused(name, tmp_path):
    (tmp_path / name).write_text("junk")
    with pytest.raises(ValueError, match="junk"):
        load_agent(tmp_path / name)


def test_shipped_weights_are_small_and_plain():
    for name in ("pretrained", "pretrained-rl", "live"):
        assert (WEIGHTS / f"{name}.npz").stat().st_size < 10**6
        with np.load(WEIGHTS / f"{name}.npz", allow_pickle=False) as file:
            assert json.loads(str(file["about"]))["format_version"] == 1


@pytest.mark.parametrize("env", ["CSN-Cache-v0", "CSN-Cache-Dynamic-v0", "CSN-Cache-Dense-v0"])
def test_pretrained_beats_the_optimizer(env):
    """So does its planner alone. The corrections must add to that, which a few seeds show in dense cells."""
    policies = {"pretrained": "pretrained", "optimizer": "optimizer"}
    if "Dense" in env:
        policies["uncorrected"] = Pretrained()
        for parameter in policies["uncorrected"].network.action_net.parameters():
            parameter.data.zero_()
    settings = {"blocks_per_episode": 3}
    results = run(policies, VALIDATION_SEEDS[500:503], env=env, settings=settings, progress=False)
    watts = results.groupby("policy").power_w.mean()
    assert watts["pretrained"] < 0.99 * watts["optimizer"]
    assert "Dense" not in env or watts["pretrained"] < 0.98 * watts["uncorrected"]


def test_the_shipped_forecaster_beats_the_forecast_that_it_is_given():
    forecaster = Pretrained().network.forecaster
    unseen = [example for seed in VALIDATION_SEEDS[500:505] for example in examples(seed)]
    learned = sum(loss_of(forecaster(features.float(), rates), true) for features, rates, true in unseen)
    given = sum(loss_of(rates[..., None], true) for _, rates, true in unseen)
    assert learned < 0.9 * given


@pytest.mark.parametrize("size", [{"n_files": 500}, {"n_sbs": 12}, {"users_per_pattern": 2}], ids=str)
def test_the_same_weights_run_on_other_sizes(size):
    env = CacheEnv(blocks_per_episode=2, solver="greedy", **size)
    assert mean_power_w(env, Pretrained(), [0, 1]) < 1.03 * mean_power_w(env, AlternatingOptimizer(), [0, 1])


def test_the_shared_policies_name_what_they_cannot_work_with(small):
    def make():
        return gym.make("CSN-Cache-Fast-v0", **small)

    with pytest.raises(ValueError, match="normalised"):
        sb3.PPO(SharedPolicy, VecNormalize(DummyVecEnv([make])), n_steps=64).learn(64)
    for algorithm, policy in ((sb3.PPO, SharedPolicy), (sb3.SAC, SharedSACPolicy)):
        with pytest.raises(ValueError, match="use_sde"):
            algorithm(policy, make(), use_sde=True)
