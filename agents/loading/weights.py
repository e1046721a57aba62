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


def _filled(path: Path, name: str, arrays: Mapping[str, Array]) -> Any:
    try:
        with random_state_kept():
            network = _network(name, arrays)
        network.load_state_dict({key: torch.from_numpy(arrays[key]) for key in network.state_dict()})
    except (KeyError, RuntimeError):
        raise ValueError(f"{path} does not hold the weights of one of csn-gym's networks") from None
    return network


def load_network(path: Path) -> Any:
    """The inverse of `save_weights`."""
    return load_weights(path)[0].network


def load_weights(path: Path) -> tuple[Any, dict[str, Any]]:
    """The agent that acts by them, and what the file says of their training."""
    about, arrays = read_arrays(path, "weights")
    name = about["network"]
    if name == "per-miss":
        return PerMissAgent(arrays), about.get("training", {})
    agent = {"corrections": CorrectedPriced, "planning": PlanningAgent}.get(name, NetworkPolicy)
    return agent(_filled(path, name, arrays)), about.get("training", {})
