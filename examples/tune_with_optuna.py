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
TRIAL_STEPS = 1_000
FINAL_STEPS = 3_000


def make(envs, seed, learning_rate, n_epochs, width):
    """The method. All arguments after `seed` are tuned."""
    return PPO(
        "MlpPolicy",
        envs,
        learning_rate=learning_rate,
        gamma=0,
        n_steps=2,
        batch_size=700,
        n_epochs=n_epochs,
        policy_kwargs={"net_arch": [width, width]},
        seed=seed,
    )


def train_with(choices, out, **options):
    method = partial(make, **choices)
    return train(out, method=method, interface="pairs", settings=WORLD, quiet=True, **options)


def validation_watts(trial):
    choices = {
        "learning_rate": trial.suggest_float("learning_rate", 1e-4, 1e-2, log=True),
        "n_epochs": trial.suggest_int("n_epochs", 1, 3),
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
