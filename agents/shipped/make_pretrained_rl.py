"""Train `pretrained-rl`: `python -m csn_gym.agents.shipped.make_pretrained_rl runs/pretrained-rl`.

It is the default agent of `csn-gym train --random-worlds`, trained for longer. Copy the folder's
`weights.npz` beside this script, as `pretrained-rl.npz`. The same command goes on after an interruption.
"""

import sys
from pathlib import Path

import torch

from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training import run
from csn_gym.agents.training.recipe import Recipe

STAGES = 256_000, 512_000  # The learning rate falls to nearly 0 at each of these steps.
OPTIONS = {
    "checkpoint_every": 32_000,
    "validation_episodes": 32,
    "settings": {"solver": "greedy", "threads": 1},
}


def train(folder: Path) -> dict[str, float]:
    """Return the validation worlds' watts."""
    for steps in STAGES:
        recipe = Recipe.with_defaults(random_worlds=True, steps=steps, **OPTIONS)
        watts = run.train(recipe, folder, resume=(folder / RUN_FILE).exists())
    return watts


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(train(Path(sys.argv[1])))
