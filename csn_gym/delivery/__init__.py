"""Multicast beamforming and SBS clustering for one slot."""

from csn_gym.delivery.solve import solve_slot
from csn_gym.delivery.types import Delivery, SolverOptions

__all__ = ["Delivery", "SolverOptions", "solve_slot"]
