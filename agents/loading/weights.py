"""Files of plain weights, which are read without unpickling."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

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


def _name_of(network: torch.nn.Module) -> str:
    if isinstance(network, PriceCorrections):
        return "corrections"
    return "planning" if isinstance(network, PlanningNetwork) else "scores"


def save_weights(path: Path, network: torch.nn.Module, about: Mapping[str, object]) -> None:
    arrays = {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
    write_arrays(path, "weights", {**about, "network": _name_of(network)}, arrays)


def _network(name: str, arrays: Mapping[str, Array]) -> torch.nn.Module:
    if name == "corrections":
        return PriceCorrections()
    if name == "planning":
        return planning_network(len(arrays["sharpness"]), arrays["home"].tolist())
    return ScoreNetwork(len(arrays.get("coordination.step", ())))


def load_network(path: Path) -> Any:
    """The inverse of `save_weights`."""
    about, arrays = read_arrays(path, "weights")
    try:
        with random_state_kept():
            network = _network(about["network"], arrays)
        network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in network.state_dict()})
    except (KeyError, RuntimeError):
        raise ValueError(f"{path} does not hold the weights of one of csn-gym's networks") from None
    return network


def agent_of_weights(path: Path) -> Policy:
    about, arrays = read_arrays(path, "weights")
    if about["network"] == "per-miss":
        return PerMissAgent(arrays)
    agents = {"corrections": CorrectedPriced, "planning": PlanningAgent}
    return agents.get(about["network"], NetworkPolicy)(load_network(path))
