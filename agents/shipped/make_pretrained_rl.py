"""Train `pretrained-rl`: `python -m csn_gym.agents.shipped.make_pretrained_rl runs/pretrained-rl`.

It is the default agent of `csn-gym train --random-worlds`, trained for longer. Put the run's `weights.npz`
beside this script, as `pretrained-rl.npz`. The same command goes on after an interruption.
"""

import sys
from pathlib import Path

from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training import command

OPTIONS = {
    "settings": {"solver": "greedy", "threads": 1},
    "fit_steps": 204_800,
    "steps": 256_000,
    "checkpoint_every": 51_200,
    "learning_rate": 4e-3,
    "validation_episodes": 32,
}


def train(folder: Path) -> None:
    command.train(folder, random_worlds=True, resume=(folder / RUN_FILE).exists(), **OPTIONS)


if __name__ == "__main__":
    train(Path(sys.argv[1]))
