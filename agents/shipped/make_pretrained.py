"""Train `pretrained`: `python -m csn_gym.agents.shipped.make_pretrained runs/pretrained`.

The forecaster learns first, from requests alone. Random search then learns each file's corrections. The
checkpoint with the least power on the full delivery becomes `pretrained.npz` in that folder; copy it beside
this script. The same command goes on after an interruption.
"""

import multiprocessing
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import trange

from csn_gym._util.files import atomic
from csn_gym.agents.loading.weights import load_network, save_weights
from csn_gym.agents.networks.price_corrections import CorrectedPriced, PriceCorrections
from csn_gym.agents.shipped.forecast_training import train_forecaster
from csn_gym.agents.shipped.random_search import env_of, improve, set_weights, weights_of, whitener
from csn_gym.agents.training.recipe import DEMONSTRATION_SEEDS, VALIDATION_SEEDS, training_seed
from csn_gym.scoring.loop import mean_power_w

FORECAST_EPISODES = 2500
FORECAST_UPDATES = 14_000
WHITENING_WORLDS = 60
N_STAGES = 4  # Each ends with a checkpoint.
UPDATES_PER_STAGE = 25
WORLDS_PER_UPDATE = 20
FIRST_RATE = 0.02  # It falls to zero over the stages.
VALIDATION_WORLDS = 48
VALIDATION_BLOCKS = 6


def _validation_watts(path: Path, seed: int) -> float:
    agent = CorrectedPriced(load_network(path))
    return mean_power_w(env_of(seed, VALIDATION_BLOCKS, "cccp"), agent, [seed])


def first_network() -> PriceCorrections:
    """It has a trained forecaster, and corrects nothing."""
    torch.manual_seed(0)
    network = PriceCorrections()
    set_weights(network, 0 * weights_of(network))
    train_forecaster(network.forecaster, DEMONSTRATION_SEEDS[:FORECAST_EPISODES], FORECAST_UPDATES)
    return network


def searched_network(folder: Path, stage: int, pool: Executor) -> PriceCorrections:
    """The checkpoint before, after one more stage of random search."""
    whitening = whitener(load_network(folder / "stage-0.npz"), DEMONSTRATION_SEEDS[:WHITENING_WORLDS])
    network = load_network(folder / f"stage-{stage - 1}.npz")
    for update in trange((stage - 1) * UPDATES_PER_STAGE, stage * UPDATES_PER_STAGE, desc=f"stage {stage}"):
        first = training_seed(0, 0) + update * WORLDS_PER_UPDATE
        rate = FIRST_RATE * (1 - update / (N_STAGES * UPDATES_PER_STAGE))
        improve(network, whitening, range(first, first + WORLDS_PER_UPDATE), rate, pool)
    return network


def train(folder: Path, pool: Executor) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    seeds = VALIDATION_SEEDS[:VALIDATION_WORLDS]
    powers = {}
    for stage in range(N_STAGES + 1):
        path = folder / f"stage-{stage}.npz"
        if not path.exists():
            network = searched_network(folder, stage, pool) if stage else first_network()
            save_weights(path, network, {"stage": stage})
        watts = list(pool.map(_validation_watts, [path] * len(seeds), seeds))
        powers[path] = np.exp(np.log(watts).mean())
        print(f"Stage {stage}: {powers[path]:.4f} W, the validation worlds' geometric mean", flush=True)
    with atomic(folder / "pretrained.npz") as draft:
        draft.write_bytes(min(powers, key=powers.__getitem__).read_bytes())


if __name__ == "__main__":
    torch.set_num_threads(1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as workers:
        train(Path(sys.argv[1]), workers)
