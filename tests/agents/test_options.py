"""Every option takes effect or is refused before any training, and a resumed run is the one on record."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest

sb3 = pytest.importorskip("stable_baselines3")

from torch import nn

from csn_gym.agents import train
from csn_gym.agents.training.methods import METHODS, with_defaults
from csn_gym.agents.training.models import new_model


def mine(envs, seed):
    return sb3.A2C("MlpPolicy", envs, seed=seed)


WORLD = {"slots_per_block": 2, "blocks_per_episode": 6, "n_files": 40, "n_sbs": 2, "n_users": 4, "threads": 1}
METHOD_OPTIONS = [{"algo": algo, "policy": policy} for algo, policy in METHODS]
METHOD_OPTIONS.append({"method": mine, "interface": "swaps"})
WAYS = [{}, {"random_worlds": True}, {"suite": "long-suite"}]


def span_in_use(model):
    envs = model.get_env()
    envs.reset()
    steps = (envs.step(np.array([envs.action_space.sample()] * envs.num_envs)) for _ in itertools.count())
    return next(n for n, (_, _, dones, _) in enumerate(steps, 1) if dones[0])


def rounds_in_use(model):
    names = ("sharpness", "step")
    return next(len(each) for name, each in model.policy.state_dict().items() if name.endswith(names))


def has_layer_of_11(model):
    return any(isinstance(each, nn.Linear) and each.out_features == 11 for each in model.policy.modules())


# An option, and how to see in the model and its envs that it has taken effect
OPTIONS = [
    ({"n_envs": 12}, lambda model: model.n_envs == 12),
    ({"seed": 7}, lambda model: model.seed == 7),
    ({"span": 2}, lambda model: span_in_use(model) == 2),
    ({"rounds": 3}, lambda model: rounds_in_use(model) == 3),
    ({"learning_rate": 0.0123}, lambda model: model.lr_schedule(1) == 0.0123),
    ({"hyperparams": {"learning_rate": "lin_0.5"}}, lambda model: model.lr_schedule(0.5) == 0.25),
    ({"hyperparams": {"gamma": 0.123}}, lambda model: model.gamma == 0.123),
    ({"hyperparams": {"policy_kwargs": {"net_arch": [11]}}}, has_layer_of_11),
    (
        {"settings": {"cache_fraction": 0.3}},
        lambda model: model.env.get_attr("config")[0].cache_fraction == 0.3,
    ),
]


@pytest.mark.parametrize("way", WAYS, ids=["one world", "random worlds", "a suite"])
@pytest.mark.parametrize("method", METHOD_OPTIONS, ids=lambda each: " ".join(map(str, each.values()))[:14])
def test_an_option_takes_effect_or_is_refused_by_its_name(method, way):
    n_taken = 0
    for option, has_effect in OPTIONS:
        given = {"n_envs": 4} | method | way | option | {"settings": WORLD | option.get("settings", {})}
        try:
            recipe = with_defaults(**given)
            model = new_model(recipe)
        except ValueError as error:
            name = "net_arch" if has_effect is has_layer_of_11 and "algo" in method else next(iter(option))
            assert name.replace("_", "-") in str(error).replace("_", "-")
            continue
        n_taken += 1
        assert has_effect(model), option
    assert n_taken >= 4


def test_hyperparams_are_read_as_rl_zoo_holds_them(cli, small_flags):
    given = ["train_freq:(4, 'step')", "learning_rate:lin_3e-4", "n_timesteps:8.0", "noise_std:0.1"]
    given.append("policy_kwargs:dict(activation_fn=nn.ELU, optimizer_class=torch.optim:SGD, net_arch=[5])")
    flags = ["--algo", "td3", "--policy", "ranked", "--validation-episodes", 1, *small_flags]
    assert cli("train", *flags, "--hyperparams", *given, "--out", "run")[0] == 0
    assert cli("train", "--resume", "--steps", 40, "--out", "run")[0] == 0
    model = sb3.TD3.load("run/checkpoint.zip")
    assert (model.train_freq.frequency, model.lr_schedule(0.5)) == (4, 1.5e-4)
    assert (model.policy.activation_fn, type(model.actor.optimizer).__name__) == (nn.ELU, "SGD")


@pytest.mark.parametrize(
    "given", ["ent_coef:auto", "n_epochs:0", "clip_range:-1", "gae_lambda:2", "vf_coef:1"]
)
def test_a_bad_value_is_named_and_leaves_the_folder_free(given, cli, small_flags):
    status, _, errors = cli("train", "--hyperparams", given, *small_flags, "--n-envs", 4, "--out", "run")
    assert (status, given.partition(":")[0] in errors, Path("run").exists()) == (2, True, False)


def test_a_resume_refuses_a_changed_world_and_changed_hyperparams(tmp_path):
    file = tmp_path / "street.npy"
    channels = 1e-5 * np.random.default_rng(0).normal(size=(5, 20, 2, 4, 2)) @ [1, 1j]
    np.save(file, channels)
    options = {"policy": "swaps", "n_envs": 4, "validation_episodes": 1, "quiet": True}
    folder, _ = train(tmp_path / "run", settings=WORLD | {"channels": str(file)}, steps=100, **options)
    with pytest.raises(ValueError, match="gamma"):
        train(folder, resume=True, hyperparams={"gamma": 0.5})
    train(folder, resume=True, steps=4, quiet=True)
    assert json.loads((folder / "run.json").read_text())["recipe"]["steps"] == 100
    np.save(file, channels / 30)
    with pytest.raises(ValueError, match=r"street\.npy"):
        train(folder, resume=True, steps=200)
