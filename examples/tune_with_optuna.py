"""Tune a method with Optuna on the validation seeds, then train the winner three times and score it.

It needs `pip install optuna`. The search never sees seeds 0 to 9, on which the result is scored.
"""

from functools import partial

import optuna
from stable_baselines3 import PPO

from csn_gym.agents import train
from csn_gym.benchmark import run, summarize

WORLD = {"scenario": "dense-churn"}
TRIALS = 8
TRIAL_STEPS = 10_000
FINAL_STEPS = 40_000


def make(envs, seed, learning_rate, horizon, width):
    """The method. All arguments after `seed` are tuned."""
    return PPO(
        "MlpPolicy",
        envs,
        learning_rate=learning_rate,
        gamma=1 - 1 / horizon,
        n_steps=50,
        batch_size=100,
        policy_kwargs={"net_arch": [width, width]},
        seed=seed,
    )


def train_with(choices, out, **options):
    method = partial(make, **choices)
    return train(out, method=method, interface="swaps", settings=WORLD, quiet=True, **options)


def validation_watts(trial):
    choices = {
        "learning_rate": trial.suggest_float("learning_rate", 1e-4, 1e-2, log=True),
        "horizon": trial.suggest_int("horizon", 5, 100, log=True),
        "width": trial.suggest_categorical("width", [16, 64]),
    }
    out = f"runs/tuning/trial-{trial.number}"
    return train_with(choices, out, steps=TRIAL_STEPS, checkpoint_every=TRIAL_STEPS).score


if __name__ == "__main__":
    study = optuna.create_study(direction="minimize", sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(validation_watts, n_trials=TRIALS)
    print(f"The best trial drew {study.best_value:.2f} W with {study.best_params}.")

    # The best trial was partly lucky, so the result comes from new trainings.
    tuned = train_with(study.best_params, "runs/tuning/final", steps=FINAL_STEPS, seeds=[1, 2, 3])
    policies = {"tuned": tuned.folder, "priced": "priced"}
    results = run(policies, seeds=range(10), settings=WORLD, reference="priced")
    print(summarize(results, reference="priced")[["policy", "runs", "power_w", "ratio", "ratio_ci"]])
