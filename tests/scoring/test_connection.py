"""Each refusal or warning about a model, and the remedy that it names, against the training's own rollout."""

import json
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")

from pettingzoo.utils import BaseParallelWrapper
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from csn_gym import CacheEnv, Policy
from csn_gym.agents import pair_vec_env
from csn_gym.benchmark import Wrapped, run
from csn_gym.multi_agent import parallel_env
from csn_gym.replacement import ReplaceEnv
from csn_gym.wrappers import PairView, RankedView, SwapView

RANKED = "csn_gym:CSN-Cache-Ranked-v0"


@pytest.fixture
def score(small):
    def score(policy, **more):
        return run({"m": policy}, [0], settings=small | more, progress=False).power_w.sum()

    return score


@pytest.fixture
def ranked_envs(small):
    return partial(make_vec_env, RANKED, env_kwargs=small | {"fast": False})


def trained(envs, algorithm=sb3.PPO, policy="MlpPolicy"):
    """A model whose action depends strongly on its observation."""
    keywords = {"buffer_size": 99} if algorithm is sb3.SAC else {"n_steps": 16, "batch_size": 16}
    model = algorithm(policy, envs, seed=0, policy_kwargs={"net_arch": [16]}, **keywords).learn(16)
    generator = torch.Generator().manual_seed(0)
    for weight in model.policy.parameters():
        weight.data = 0.2 * torch.randn(weight.shape, generator=generator)
    return model


def rollout(model):
    """The watts of seed 0 in the model's own training env."""
    envs = model.env
    if statistics := model.get_vec_normalize_env():
        statistics.training = False
    envs.seed(0)
    observation, watts, ended = envs.reset(), 0.0, [False]
    while not ended[0]:
        masked = isinstance(model, contrib.MaskablePPO)
        masks = {"action_masks": envs.env_method("action_masks")[0]} if masked else {}
        observation, _, ended, infos = envs.step(model.predict(observation, deterministic=True, **masks)[0])
        watts += sum(infos[0].get("sbs_power_w", ()))
    return pytest.approx(watts)


def saved(model, folder):
    model.save(folder / "m.zip")
    return folder / "m.zip"


def stack(envs):
    return VecFrameStack(envs, 3)


@pytest.mark.parametrize("order", [(VecNormalize, stack), (stack, VecNormalize), (stack,)])
def test_vector_wrappers_apply_in_the_trainings_order(order, ranked_envs, score, tmp_path, caplog):
    envs = ranked_envs()
    for wrapper in order:
        envs = wrapper(envs)
    model = trained(envs)
    zipped, expected = saved(model, tmp_path), rollout(model)
    assert score(model) == expected
    with pytest.raises(ValueError, match=r"Wrapped\(model, vec_wrap=f\)"):
        score(zipped)
    if VecNormalize in order:
        with pytest.raises(ValueError, match="statistics are missing"):
            score(Wrapped(zipped, vec_wrap=stack))
        model.get_vec_normalize_env().save(tmp_path / "other.pkl")
        first, second = (
            partial(VecNormalize.load, tmp_path / "other.pkl") if w is VecNormalize else w for w in order
        )
        assert score(Wrapped(zipped, vec_wrap=lambda envs: second(first(envs)))) == expected
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            score(Wrapped(zipped, vec_wrap=lambda envs: order[1](order[0](envs))))
        (tmp_path / "other.pkl").rename(tmp_path / "vecnormalize.pkl")
    assert score(Wrapped(zipped, vec_wrap=stack)) == expected
    assert not caplog.text


class Halved(VecEnvWrapper):
    def reset(self):
        return self.venv.reset() / 2

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return observations / 2, *rest


class Squashed(gym.ObservationWrapper):
    def observation(self, observation):
        return np.tanh(8 * observation)


class Negated(gym.Wrapper):
    def step(self, action):
        return self.env.step(-action)


def test_an_unknown_wrapper_is_named_and_can_be_handed_in(ranked_envs, score, caplog):
    for name, envs, remedy in (
        ("Negated", ranked_envs(wrapper_class=Negated), {"wrap": Negated}),
        ("Halved", Halved(ranked_envs()), {"vec_wrap": Halved}),
    ):
        model = trained(envs)
        assert score(Wrapped(model, **remedy)) == rollout(model)
        assert name not in caplog.text
        assert score(model) != rollout(model)
        assert f"trained inside {name}" in caplog.text


def test_wrappers_in_a_subprocess_are_seen(ranked_envs, score):
    forked = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    model = trained(ranked_envs(wrapper_class=Squashed, **forked))
    try:
        with pytest.raises(ValueError, match=r"inside Squashed.*Wrapped\(model, wrap\)"):
            score(model)
        expected = rollout(model)
    finally:
        model.env.close()
    assert score(Wrapped(model, Squashed)) == expected


def test_ordinary_wrappers_bring_no_warning(ranked_envs, score, tmp_path, caplog):
    clipped = partial(gym.wrappers.ClipReward, min_reward=-1, max_reward=1)
    for algorithm in (sb3.PPO, sb3.SAC):
        model = trained(VecNormalize(ranked_envs(wrapper_class=clipped), norm_obs=False), algorithm)
        assert score(model) == score(saved(model, tmp_path)) == rollout(model)
    assert not caplog.text


def never_admit(env):
    return np.arange(env.action_space.n) == 0


class NeverAdmit(gym.Wrapper):
    def action_masks(self):
        return never_admit(self)


def test_the_users_masks_are_used_or_asked_for(small, score, tmp_path, caplog):
    masker = partial(ActionMasker, action_mask_fn=never_admit)
    model = trained(masker(ReplaceEnv(**small)), contrib.MaskablePPO)
    zipped = saved(model, tmp_path)
    assert score(model) == score(Wrapped(zipped, masker)) == rollout(model) != score(zipped)
    model = trained(NeverAdmit(ReplaceEnv(**small)), contrib.MaskablePPO)
    with pytest.raises(ValueError, match=r"inside NeverAdmit.*Wrapped\(model, wrap\)"):
        score(model)
    assert score(Wrapped(model, NeverAdmit)) == rollout(model)
    assert not caplog.text


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.SAC])
def test_statistics_beside_a_zip_are_used_and_doubted_if_anothers(
    algorithm, ranked_envs, score, tmp_path, caplog
):
    model = trained(VecNormalize(ranked_envs(), clip_obs=1), algorithm)
    model.env.save(tmp_path / "vecnormalize.pkl")
    assert score(saved(model, tmp_path)) == rollout(model)
    assert not caplog.text
    plain = trained(ranked_envs(), algorithm)
    assert score(saved(plain, tmp_path)) == score(Wrapped(plain, vec_normalize=model.env))
    assert "do not look normalised" in caplog.text


@pytest.mark.parametrize(
    ("zipped", "statistics"),
    [
        ("best_model.zip", "Id-v0/vecnormalize.pkl"),
        ("rl_model_90_steps.zip", "Id-v0/vecnormalize.pkl"),
        ("rl_model_90_steps.zip", "rl_model_vecnormalize_90_steps.pkl"),
        ("Id-v0.zip", "Id-v0/vecnormalize.pkl"),
        ("ppo-Id-v0.zip", "vec_normalize.pkl"),
    ],
)
def test_statistics_are_found_in_each_layout(zipped, statistics, ranked_envs, score, tmp_path):
    model = trained(VecNormalize(ranked_envs()))
    (tmp_path / "Id-v0").mkdir()
    model.save(tmp_path / zipped)
    model.env.save(tmp_path / statistics)
    assert score(tmp_path / zipped) == rollout(model)


@pytest.mark.parametrize("algorithm", [sb3.SAC, sb3.TD3, sb3.DQN])
def test_a_model_loaded_onto_an_env_must_say_whether_it_had_statistics(algorithm, small, score, tmp_path):
    def envs():
        return make_vec_env("CSN-Replace-v0" if algorithm is sb3.DQN else RANKED, env_kwargs=small)

    def loaded(envs_then):
        model = algorithm("MlpPolicy", envs_then, buffer_size=200, batch_size=32, seed=0).learn(130)
        return algorithm.load(saved(model, tmp_path), env=envs())

    assert score(Wrapped(loaded(envs()), vec_normalize=False)) == score(tmp_path / "m.zip")
    with pytest.raises(ValueError, match=r"erased.*vec_normalize"):
        score(loaded(VecNormalize(envs())))


def test_a_wrap_does_not_hide_a_wrapper_that_it_leaves_out(ranked_envs, score, caplog):
    model = trained(Halved(ranked_envs(wrapper_class=lambda env: Negated(Squashed(Squashed(env))))))
    whole = Wrapped(model, lambda env: Negated(Squashed(Squashed(env))), vec_wrap=Halved)
    assert score(whole) == rollout(model)
    assert not caplog.text
    score(Wrapped(model, Squashed, vec_wrap=lambda envs: envs))
    assert all(f"inside {name}" in caplog.text for name in ("Negated", "Squashed", "Halved"))


def test_sbss_that_share_a_policy_do_not_share_its_state(score, ranked_envs):
    class Rising(Policy):
        interface = "per-sbs"

        def __init__(self):
            self.seen = [np.zeros(6)]
            self.unused = model

        def act(self, observation):
            self.seen.append(observation[:6])
            return self.seen[-1] - np.mean(self.seen[:-1], axis=0)

    model = trained(ranked_envs())
    names = ["sbs_0", "sbs_1", "sbs_2"]
    apart = score({name: Rising() for name in names})
    assert score(Rising) == score(Rising()) == score(dict.fromkeys(names, Rising())) == apart


VIEWS = {
    "ranked": lambda world: DummyVecEnv([lambda: RankedView(CacheEnv(**world))]),
    "swaps": lambda world: DummyVecEnv([lambda: SwapView(CacheEnv(**world))]),
    "replace": lambda world: DummyVecEnv([lambda: ReplaceEnv(**world)]),
    "pairs": lambda world: pair_vec_env([lambda: CacheEnv(**world)]),
    "pairs-plain": lambda world: pair_vec_env([lambda: PairView(CacheEnv(**world), prices=False)]),
    "pairs-discrete": lambda world: pair_vec_env([lambda: PairView(CacheEnv(**world), discrete=True)]),
}


@pytest.mark.parametrize("clip_obs", [1, 10])
@pytest.mark.parametrize("is_on_policy", [True, False])
@pytest.mark.parametrize("view", VIEWS)
def test_a_zip_needs_its_statistics_even_if_they_stay_within_the_space(
    view, is_on_policy, clip_obs, small, score, tmp_path, caplog
):
    def zipped(envs):
        off_policy = {"Box": sb3.SAC, "Discrete": sb3.DQN}.get(type(envs.action_space).__name__)
        if is_on_policy or not off_policy:
            model = sb3.A2C("MlpPolicy", envs, seed=0)
        else:
            model = off_policy("MlpPolicy", envs, buffer_size=999, learning_starts=10**6, seed=0)
        return saved(model.learn(20 * envs.num_envs), tmp_path)

    world = small | {"size_sigma": 0.5, "update_cost": 1}
    envs = VecNormalize(VIEWS[view](world), clip_obs=clip_obs)
    with pytest.raises(ValueError, match="statistics are missing"):
        score(zipped(envs))
    assert score(Wrapped(tmp_path / "m.zip", vec_normalize=envs)) > 0
    assert score(zipped(VecNormalize(VIEWS[view](world), norm_obs=False))) > 0
    assert score(zipped(VIEWS[view](world))) > 0
    assert not caplog.text


def test_ars_needs_its_statistics_although_it_keeps_only_its_first_observation(
    ranked_envs, score, tmp_path, caplog
):
    def searched(**keywords):
        return contrib.ARS("LinearPolicy", VecNormalize(ranked_envs(), **keywords), n_delta=2, seed=0).learn(
            1
        )

    model = searched(norm_obs=False)
    assert score(saved(model, tmp_path)) == rollout(model)
    model = searched()
    with pytest.raises(ValueError, match="statistics are missing"):
        score(saved(model, tmp_path))
    model.env.save(tmp_path / "vecnormalize.pkl")
    assert (score(tmp_path / "m.zip"), caplog.text) == (rollout(model), "")


def test_a_zip_shows_a_wrapper_that_stays_within_the_space(ranked_envs, score, tmp_path):
    model = trained(ranked_envs(wrapper_class=Squashed))
    with pytest.raises(ValueError, match="observations that this env never gives"):
        score(saved(model, tmp_path))
    assert score(Wrapped(tmp_path / "m.zip", Squashed)) == rollout(model)


def test_a_model_loaded_onto_an_env_takes_the_statistics_that_are_given(ranked_envs, score, tmp_path):
    model = trained(VecNormalize(ranked_envs()), sb3.SAC)
    loaded = sb3.SAC.load(saved(model, tmp_path), env=ranked_envs())
    assert score(Wrapped(loaded, vec_normalize=model.env)) == rollout(model)


def test_a_model_gets_the_history_decay_of_its_training(small, score, cli, small_flags, caplog):
    model = trained(make_vec_env(RANKED, env_kwargs=small | {"fast": False, "history_decay": 0}))
    assert score(model) == rollout(model)
    flags = ["--steps", 0, "--validation-episodes", 1, "--set", "history_decay=0", *small_flags]
    assert cli("train", "--policy", "ranked", *flags, "--out", "run")[0] == 0
    assert score("run") == score("run", history_decay=0)
    assert not caplog.text
    assert score("run", history_decay=1) != score("run")
    assert "Set history_decay=0" in caplog.text


class Marked(BaseParallelWrapper):
    """Appends each agent's number."""

    def observation_space(self, agent):
        return gym.spaces.Box(-1, 9, (self.env.observation_space(agent).shape[0] + 1,))

    def marked(self, seen):
        return {name: np.append(own, np.float32(name[-1])) for name, own in seen.items()}

    def reset(self, seed=None, options=None):
        seen, infos = self.env.reset(seed)
        return self.marked(seen), infos

    def step(self, actions):
        seen, *rest = self.env.step(actions)
        return self.marked(seen), *rest


def test_pettingzoo_wrappers_can_be_handed_in(small, score):
    env = Marked(parallel_env(**small))

    def act(own):
        return np.roll(own[: env.action_space("sbs_0").shape[0]], int(own[-1]))

    class Model:
        observation_space = env.observation_space("sbs_0")
        action_space = env.action_space("sbs_0")

        def predict(self, observation):
            return act(observation), None

    seen, watts = env.reset(seed=0)[0], 0.0
    while env.agents:
        seen, rewards, *_ = env.step({name: act(own) for name, own in seen.items()})
        watts -= rewards["sbs_0"]
    with pytest.raises(ValueError, match=r"Wrapped\(model, wrap\).*PettingZoo"):
        score(Model())
    team = dict.fromkeys(env.possible_agents, Model())
    for remedy in (
        Wrapped(Model(), Marked),
        Wrapped(team, Marked),
        Wrapped(act, Marked, interface="per-sbs"),
    ):
        assert score(remedy) == pytest.approx(watts)


@pytest.mark.parametrize("interface", ["ranked", "per-sbs"])
def test_a_named_interface_gets_the_benchmarks_candidates(interface, small):
    sizes = set()

    class Indifferent(Policy):
        def act(self, observation):
            sizes.add(len(observation))
            return np.zeros(len(observation) // 4 if interface == "per-sbs" else (len(observation) - 3) // 4)

    Indifferent.interface = interface
    run([Indifferent], [0], env=RANKED, settings=small, sweep={"candidates": [5, 9]}, progress=False)
    assert sizes == ({21, 37} if interface == "per-sbs" else {63, 111})


def test_the_connection_is_on_the_console_in_the_record_and_in_the_report(
    ranked_envs, cli, small_flags, tmp_path
):
    model = trained(VecNormalize(ranked_envs()))
    model.env.save("vecnormalize.pkl")
    model.save("m.zip")
    line = "interface ranked; 6 candidates; no wrappers; statistics vecnormalize.pkl; the wrappers of its"
    for quiet in ([], ["--quiet"]):
        flags = ["--policies", "uc", "m.zip", "--seeds", 0, "--out", "out", *quiet, *small_flags]
        assert "".join(cli("benchmark", *flags)[1:]).count(line) == 1
    assert json.loads((tmp_path / "out/benchmark.json").read_text())["connections"]["m.zip"].startswith(line)
    assert line in (tmp_path / "out/report.html").read_text(encoding="utf-8")
