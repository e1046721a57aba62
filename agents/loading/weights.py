"""Files of plain weights, which are read without unpickling."""

from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import torch

from csn_gym._util.aliases import Array
from csn_gym._util.chance import random_state_kept
from csn_gym._util.files import read_arrays, write_arrays
from csn_gym.agents.networks.narrow import planning_network
from csn_gym.agents.networks.per_miss import PerMissAgent
from csn_gym.agents.networks.price_corrections import CorrectedPriced, PriceCorrections
from csn_gym.agents.networks.shared import ScoreNetwork
from csn_gym.agents.networks.shared_agent import NetworkPolicy, PlanningAgent
from csn_gym.agents.networks.shared_planning import PlanningNetwork
from csn_gym.policy import Policy

Network = TypeVar("Network", bound=torch.nn.Module)


def _name_of(network: torch.nn.Module) -> str:
    if isinstance(network, PriceCorrections):
        return "corrections"
    return "planning" if isinstance(network, PlanningNetwork) else "scores"


def save_weights(path: Path, network: torch.nn.Module, about: Mapping[str, object]) -> None:
    arrays = {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
    write_arrays(path, "weights", {**about, "network": _name_of(network)}, arrays)


def _filled(network: Network, arrays: Mapping[str, Array], path: Path) -> Network:
    try:
        network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in network.state_dict()})
    except (KeyError, RuntimeError):
        raise ValueError(f"{path} does not hold the weights of one of csn-gym's networks") from None
    return network


def load_corrections(path: Path) -> PriceCorrections:
    with random_state_kept():
        return _filled(PriceCorrections(), read_arrays(path, "weights")[1], path)


def load_shared(path: Path) -> ScoreNetwork:
    about, arrays = read_arrays(path, "weights")
    with random_state_kept():
        if about["network"] == "planning":
            return _filled(planning_network(len(arrays["sharpness"]), arrays["home"].tolist()), arrays, path)
        return _filled(ScoreNetwork(len(arrays.get("coordination.step", ()))), arrays, path)


def agent_of_weights(path: Path) -> Policy:
    about, arrays = read_arrays(path, "weights")
    if about["network"] == "per-miss":
        return PerMissAgent(arrays)
    if about["network"] == "corrections":
        return CorrectedPriced(load_corrections(path))
    network = load_shared(path)
    return PlanningAgent(network) if isinstance(network, PlanningNetwork) else NetworkPolicy(network)
