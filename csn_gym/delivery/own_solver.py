"""Deliver a slot with a user's solver, and audit what it returns."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from csn_gym._util.checks import finite_array
from csn_gym.delivery.compiled import admit
from csn_gym.delivery.problem import Delivery, Problem, delivery_from, violation


class SolverError(ValueError):
    """A user's solver returned beamformers that cannot be used."""


def solve_with(solver: Callable[..., Any], problem: Problem) -> Delivery:
    """The solver gets the admitted users only, so it cannot save power through outage."""
    served = admit(problem).served
    beamformers = np.zeros((*problem.link_cost_w.shape, problem.channels.shape[2]), np.complex128)
    if served.any():
        admitted, kept = problem.restricted(served)
        given = {name: copy.copy(value) for name, value in admitted._asdict().items() if value is not None}
        if admitted.link_budget_w is None:
            del given["overflow_cost"]
        found = solver(given.pop("channels"), given.pop("groups"), given.pop("link_cost_w"), **given)
        found = found.beamformers if isinstance(found, Delivery) else found
        try:
            beamformers[kept] = finite_array("its beamformers", found, complex, beamformers[kept].shape)
        except ValueError as error:
            raise SolverError(f"solver is refused: {error}") from None
        if missed := violation(admitted, beamformers[kept], served[served]):
            raise SolverError(f"solver is refused: {missed}")
    return delivery_from(problem, beamformers, served, np.zeros(0), False)
