"""Train `pretrained-rl`: `python -m csn_gym.agents.shipped.make_pretrained_rl runs/pretrained-rl`.

It is the default agent of `csn-gym train --random-worlds`, trained for longer. A copy of it then trains on
in worlds of short blocks. Put the `weights.npz` of each of the two runs beside this script, under the
name of its folder. The same command goes on after an interruption.
"""

import sys
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO

from csn_gym._util.files import atomic
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training import command

STAGES = 256_000, 512_000  # The learning rate falls to nearly 0 at each of these steps.
SHORT_STAGES = 320_000, 800_000
SHORT_OPTIONS = {"learning_rate": 3e-3, "hyperparams": {"ent_coef": 0.0}}
OPTIONS = {"checkpoint_every": 32_000, "validation_episodes": 32}
SETTINGS: dict[str, object] = {"solver": "greedy", "threads": 1}


def _train(folder: Path, **options: object) -> float:
    return command.train(
        folder, random_worlds=True, resume=(folder / RUN_FILE).exists(), **OPTIONS | options
    ).score


def _train_on_short_blocks(general: Path, folder: Path) -> None:
    options = {"settings": SETTINGS | {"slots_per_block": 5}, **SHORT_OPTIONS}
    _train(folder, steps=0, **options)
    model: Any = PPO.load(folder / "checkpoint.zip", device="cpu")
    if not model.num_timesteps:
        model.set_parameters(str(general / "checkpoint.zip"), device="cpu")
        model.csn_curve.clear()
        with atomic(folder / "checkpoint.zip") as draft:
            model.save(draft)
    for steps in SHORT_STAGES:
        print(_train(folder, steps=steps, **options))


def train(folder: Path) -> None:
    """Write both runs, and print their validation worlds' watts."""
    general = folder / "pretrained-rl"
    for steps in STAGES:
        print(_train(general, steps=steps, settings=SETTINGS))
    _train_on_short_blocks(general, folder / "pretrained-rl-short")


if __name__ == "__main__":
    torch.set_num_threads(1)
    train(Path(sys.argv[1]))
