"""Deliver slots of a block with a solver."""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import entry_point
from csn_gym._util.threads import thread_count
from csn_gym.config import Config
from csn_gym.delivery.compiled import COMPILED, Solved, solve_many
from csn_gym.delivery.own_solver import SolverError
from csn_gym.delivery.problem import Problem
from csn_gym.delivery.solve import solve
from csn_gym.model.block import Block
from csn_gym.model.demand import IDLE

# Measured seconds per slot
LEAST_S = 1e-4
SEARCH_S = 3e-9  # per K^3 B, of a compiled solver
ADMISSION_S = 4e-8  # per K^3 B, in an overloaded network
REFERENCE_S = 0.02  # per K B M
OVERLOAD = 1.5  # users per antenna


class Service(NamedTuple):
    """How n consecutive slots were delivered."""

    links: Array  # (n, K, B) bool: the cluster that served each user; empty if none did
    edge_w: Array  # (n, B)

    @classmethod
    def empty(cls, n_slots: int, n_users: int, n_sbs: int) -> "Service":
        return cls(np.zeros((n_slots, n_users, n_sbs), np.bool_), np.zeros((n_slots, n_sbs)))


def slot_problem(block: Block, requests: Array, channels: Array, cache: Array) -> Problem:
    """The delivery problem of one slot's (K,) requests, for the users that are not idle."""
    return block.problem(cache, requests, channels).restricted(requests != IDLE)[0]


def rough_block_seconds(config: Config) -> float:
    """How long a block may take on an ordinary machine, to within a small factor. 0 if that is unknown."""
    if config.solver == "cccp-cvxpy":
        return config.slots_per_block * REFERENCE_S * config.n_users * config.n_sbs * config.n_antennas
    if (config.fast and not config.is_impaired) or config.solver not in COMPILED:
        return 0.0
    effort = (0.5 + 0.5 * config.effort) if config.solver == "cccp" and config.refine else 0.3
    is_overloaded = config.n_users > OVERLOAD * config.n_sbs * config.n_antennas
    size = config.n_users**3 * max(config.n_sbs, 7)
    per_slot = LEAST_S + size * (SEARCH_S * effort + ADMISSION_S * is_overloaded)
    return config.slots_per_block * per_slot / min(thread_count(config.threads), config.slots_per_block)


def _solve_in_turn(block: Block, cache: Array, slots: slice) -> Array:
    """Each user's beam, from a solver written in Python. Those are not known to be safe on threads."""
    config = block.config
    beams = np.zeros(block.channels[slots].shape, np.complex128)
    for own, t in zip(beams, range(config.slots_per_block)[slots], strict=True):
        problem = slot_problem(block, block.requests[t], block.channels[t], cache)
        try:
            delivery = solve(problem, config.plugin("solver"), config.solver_options)
        except SolverError as error:
            raise ValueError(f"in slot {t} of block {block.index}, {error}") from None
        own[block.requests[t] != IDLE] = delivery.beamformers[problem.groups] * delivery.served[:, None, None]
    return beams


def solve_slots(
    block: Block, cache: Array, requests: Array, channels: Array, solver: str, threads: int | None = None
) -> Solved:
    """Solve n slots of a block's world with a compiled solver, from their requests and channels."""
    config = block.config
    slots = block.problem(cache, requests, channels)
    return solve_many(slots, solver, config.solver_options, threads or config.threads)


def service_of(block: Block, requests: Array, beams: Array) -> Service:
    """From the (n, K, B, M) beam that each user got."""
    service = Service.empty(*beams.shape[:3])
    _read_beams(requests.copy(), beams, block.config.slope, *service)
    return service


def serve(block: Block, cache: Array, slots: slice = slice(None), solver: str | None = None) -> Service:
    """Deliver slots of a block with its config's solver, or with the compiled `solver`."""
    requests = block.requests[slots]
    name = solver or block.config.solver
    if name in COMPILED:
        beams = solve_slots(block, cache, requests, block.channels[slots], str(name)).beams
    else:
        beams = _solve_in_turn(block, cache, slots)
    return service_of(block, requests, beams)


@entry_point
def _read_beams(requests: Array, beams: Array, slope: Array, links: Array, edge_w: Array) -> None:
    for t in range(beams.shape[0]):
        for k in range(beams.shape[1]):
            for b in range(beams.shape[2]):
                watts = 0.0
                for m in range(beams.shape[3]):
                    entry = beams[t, k, b, m]
                    links[t, k, b] |= entry.real != 0 or entry.imag != 0
                    watts += entry.real * entry.real + entry.imag * entry.imag
                if not links[t, k, b]:
                    continue
                for j in range(k):
                    if links[t, j, b] and requests[t, j] == requests[t, k]:
                        watts = 0.0  # An earlier member of the group has counted this beam.
                edge_w[t, b] += slope[b] * watts
