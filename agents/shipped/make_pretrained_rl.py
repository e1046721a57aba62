"""Train `pretrained-rl`: `python -m csn_gym.agents.shipped.make_pretrained_rl runs/pretrained-rl`.

It is the default agent of `csn-gym train --random-worlds`, trained for longer. Regression then fits it again
in each hard kind of world. Copy the folder's `pretrained-rl*.npz` beside this script. The same command goes
on after an interruption. The refits vary much between runs, so compare them with `priced` on validation
seeds first.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

from csn_gym._util.threads import one_torch_thread
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.loading.weights import load_network, save_weights
from csn_gym.agents.shipped.pretrained_rl import weights_name
from csn_gym.agents.training import command, regression
from csn_gym.agents.training.recipe import Recipe
from csn_gym.config.random_worlds import HARDSHIPS

OPTIONS = {
    "settings": {"solver": "greedy", "threads": 1},
    "fit_steps": 204_800,
    "steps": 256_000,
    "checkpoint_every": 51_200,
    "learning_rate": 4e-3,
    "validation_episodes": 32,
}
REFIT_STEPS = {"error": 25_600, "limit": 51_200}
REFIT_RATE = 1.5e-3


def refit(folder: Path, recipe: Recipe, kind: str) -> None:
    network = load_network(folder / weights_name())
    steps = REFIT_STEPS[kind]
    recipe = replace(recipe, seed=1, steps=steps, fit_steps=steps, learning_rate=REFIT_RATE)
    with one_torch_thread():
        *_, steps = regression.fit(network, recipe, kind=kind)
    save_weights(folder / weights_name(kind), network, {"steps": steps})


def train(folder: Path) -> None:
    command.train(folder, random_worlds=True, resume=(folder / RUN_FILE).exists(), **OPTIONS)
    shutil.copy(folder / "weights.npz", folder / weights_name())
    for kind in HARDSHIPS:
        if not (folder / weights_name(kind)).exists():
            refit(folder, Recipe.stored_in(folder), kind)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
