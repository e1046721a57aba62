"""The fast estimate: read a block's slots from a table, and solve some for real where it is in doubt.

docs/solver.md derives it. Shapes: S sample slots, K users, B SBSs of M antennas.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym.delivery.compiled import solve_many
from csn_gym.delivery.problem import Problem
from csn_gym.model.block import Block
from csn_gym.model.demand import IDLE
from csn_gym.simulation.cost_table import CostTable
from csn_gym.simulation.slots import Service, service_of, solve_slots
from csn_gym.simulation.table_delivery import LEAST_GAIN, Table, deliver_by_table

# These trade time for accuracy. None of them scales a result.
NEAR_ANTENNAS = 48
SAMPLING_ERROR = 0.04  # of the power, that a table aims at
LEAST_SAMPLES = 8  # slots in a table that lasts for the episode
MOST_SAMPLES = 60
RENEWED_SHARE = 1 / 3  # of that, in a table that is taken anew in each block
DRAWS_PER_SAMPLE = 5  # of a user's channel, among which each sample is one
TRUSTED_ERROR = 0.1  # of the power, by (24). Below it a check would add as much noise as it takes away error.
CHECKED_SHARE = 0.07  # of the slots of a block that is in doubt
LEAST_CHECKS = 6
REAL_LINKS_SHARE = 0.12  # of such a block's slots, if they are served one by one
LEAST_LINK_PRICE = 0.1  # of a link's cost, in the table's choice of clusters
LINK_PRICE_STEP = 4.0  # Empirical: about half of the step that would match the checks' links at once.


def _samples_wanted(block: Block) -> float:
    """Fading moves the beams' power and not the links', so weak users take more samples."""
    config = block.config
    mean_gain = config.n_antennas * (10 ** (block.network.gain_db / 10) / config.slope).sum(axis=1)  # (K,)
    beam_w = np.minimum(config.sinr_target.mean() / mean_gain, (config.slope * config.max_power_w).max())
    links_w = config.n_users * block.fetch_w.mean() / 4  # as if a quarter of the requests missed
    spread = np.linalg.norm(beam_w) / (beam_w.sum() + links_w)  # of a slot's power, if a beam's is its mean
    return float(np.clip((spread / SAMPLING_ERROR) ** 2, LEAST_SAMPLES, MOST_SAMPLES))


def _spread_channels(block: Block, n_samples: int) -> Array:
    """(S, K, B, M) in which each user's fading is a stratified sample, from its weakest to its strongest."""
    drawn = block.first_channels(DRAWS_PER_SAMPLE * n_samples)
    n_samples = min(n_samples, len(drawn))
    drawn = drawn[: len(drawn) - len(drawn) % n_samples]
    strength = np.square(drawn.view(float)).sum(axis=(2, 3))  # (draws, K)
    strata = np.argsort(strength, axis=0).reshape(n_samples, -1, drawn.shape[1])
    # A stratum's earliest draw is a random one of it, and their order in time is a random order.
    slots = np.sort(strata.min(axis=1), axis=0)
    return drawn[slots, np.arange(drawn.shape[1])]


def _table_of(block: Block, channels: Array) -> Table:
    """Deliver samples with all links on. A user that is idle in one is costed as if it had joined it."""
    config = block.config
    requests = block.requests[np.arange(len(channels)) * len(block.requests) // len(channels)]
    everything = np.ones((config.n_files, config.n_sbs))
    solved = solve_slots(block, everything, requests, channels, "all-on", threads=1)
    costs = CostTable.of(block, channels, solved, NEAR_ANTENNAS)
    edge_w = service_of(block, requests, solved.beams).edge_w.sum(axis=1, keepdims=True)
    share = solved.uplink / (solved.uplink.sum(axis=1, keepdims=True) + 1e-300)
    all_on_w = share * edge_w / config.sinr_target[requests]

    joining_w = 1 / (costs.gain[:, -1, :, -1].astype(float) + LEAST_GAIN)
    most_w = (config.slope * config.max_power_w).max()
    joins = (requests == IDLE) & (joining_w * config.sinr_target.mean() < most_w)
    n_served = np.count_nonzero(costs.heard, axis=1, keepdims=True)
    log_heard = np.log(np.maximum(costs.heard, 1)).sum(axis=1, keepdims=True)
    usual_heard = np.exp(log_heard / np.maximum(n_served, 1))
    return Table(
        gain=costs.gain,
        heard=np.where(joins, usual_heard, costs.heard),
        all_on_w=np.where(joins, joining_w, all_on_w),
        near=costs.neighbours.near,
        far_share=costs.neighbours.far_share,
        pull=block.network.association**2 + 1e-300,
    )


class Checked(NamedTuple):
    """Sums over the slots that an episode has solved to check its estimate."""

    n_blocks: int
    error_w: float  # of each slot, without its sign
    excess_w: float


NOTHING_CHECKED = Checked(0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Slot t of any block has its own requests, and the channels of sample t mod S."""

    channels: Array  # (S, K, B, M)
    table: Table
    checked: Checked = NOTHING_CHECKED
    link_price: float = 1.0  # The table chooses clusters as if links cost this share of their watts.

    @classmethod
    def of(cls, block: Block, before: "Estimate | None") -> "Estimate":
        """A block's estimate, given that of the block before."""
        changes = block.config.users_move or block.config.fading is not None
        if before is not None and not changes:
            return before
        channels = _spread_channels(block, round(_samples_wanted(block) * (RENEWED_SHARE if changes else 1)))
        table = _table_of(block, channels)
        return replace(before, channels=channels, table=table) if before else cls(channels, table)

    def after_check(self, error_w: float, excess_w: float, links_ratio: float) -> "Estimate":
        """`links_ratio` is the real deliveries' paid links, divided by the table's.

        The table leaves out the interference that a small cluster sets off, so it takes too few links.
        A policy that learns from the links would follow them to poorer caches.
        """
        so_far = self.checked
        checked = Checked(so_far.n_blocks + 1, so_far.error_w + error_w, so_far.excess_w + excess_w)
        link_price = self.link_price / np.clip(links_ratio, 0.8, 1.2) ** LINK_PRICE_STEP
        return replace(self, checked=checked, link_price=float(np.clip(link_price, LEAST_LINK_PRICE, 1)))


class Watts(NamedTuple):
    """Sums over slots."""

    edge: float
    fronthaul: float


class EstimatedBlock:
    """A block whose slots are being read from an estimate's table."""

    def __init__(self, block: Block, estimate: Estimate) -> None:
        n_slots = block.config.slots_per_block
        self.block = block
        self.estimate = estimate
        self._samples = (block.index * n_slots + np.arange(n_slots)) % len(estimate.channels)
        self._service = Service.empty(n_slots, *block.network.gain_db.shape)
        self._link_w = np.zeros(self._service.links.shape)  # (T, K, B) for each requested file, at that time
        self._excess_w = np.zeros(n_slots)
        self._is_real = np.zeros(n_slots, np.bool_)

    def serve(self, cache: Array, slots: slice, earlier_w: float) -> Service:
        """Like `slots.serve`. `earlier_w` is the power of the block's earlier slots, summed."""
        block = self.block
        requests = block.requests[slots].copy()
        service = Service(self._service.links[slots], self._service.edge_w[slots])
        link_w = np.ascontiguousarray(block.link_cost_w(cache))
        link_w.take(requests, axis=0, out=self._link_w[slots], mode="wrap")
        deliver_by_table(
            self.estimate.table,
            self._samples[slots],
            requests,
            link_w * self.estimate.link_price,
            block.fetch_w * self.estimate.link_price,
            block.config.sinr_target,
            *service,
            self._excess_w[slots],
        )
        if len(requests) == 1 and self._needs_real_links(slots.start, earlier_w):
            self._solve_instead(cache, slots, service)
        return service

    def _solve_instead(self, cache: Array, slot: slice, service: Service) -> None:
        """Replace a slot's `service` by a real one of the same users, so that no cache changes the outage."""
        is_served = service.links.any(axis=2)
        requests = np.where(is_served, self.block.requests[slot], IDLE)
        channels = self.estimate.channels[self._samples[slot]]
        solved = solve_slots(self.block, cache, requests, channels, "greedy", threads=1)
        real = service_of(self.block, requests, solved.beams)
        if np.array_equal(real.links.any(axis=2), is_served):
            service.links[:], service.edge_w[:] = real
            self._is_real[slot] = True

    def _needs_real_links(self, slot: int, earlier_w: float) -> bool:
        """Whether the slot is among the most doubtful so far, in a block that is in doubt.

        A policy that acts on each slot's links would otherwise fit its caches to the table's errors.
        """
        if slot == 0 or not self._is_in_doubt(slot, earlier_w):
            return False
        doubt = self._doubt(slot + 1)
        return bool(np.count_nonzero(doubt > doubt[slot]) < REAL_LINKS_SHARE * len(doubt))

    def _doubt(self, n_slots: int) -> Array:
        """Of each of the first slots, relative to one another."""
        excess_w = self._excess_w[:n_slots]
        return 1 + excess_w / (excess_w.mean() + 1e-300)

    def _is_in_doubt(self, n_slots: int, total_w: float) -> bool:
        """By (24): whether the checks so far let the first slots have too large an error.

        Block 0 has uniform caches, so trust takes the check of one more block.
        """
        checked = self.estimate.checked
        error_w = checked.error_w * self._excess_w[:n_slots].sum() / (checked.excess_w + 1e-300)
        return checked.n_blocks < 2 or bool(error_w > TRUSTED_ERROR * total_w)

    def _checks(self) -> tuple[Array, Array]:
        """The slots to solve, the doubtful ones more often, and how many slots each stands for.

        In this priority sampling a slot's random number does not depend on the caches. So twins solve
        nearly the same slots, and their rewards differ by their caches and not by their luck.
        """
        n_slots = len(self._samples)
        n_checks = max(round(CHECKED_SHARE * n_slots), LEAST_CHECKS)
        unsolved = np.flatnonzero(~self._is_real)
        if n_checks >= len(unsolved):
            return unsolved, np.ones(len(unsolved))
        doubt = self._doubt(n_slots)
        priority = doubt / (1 - self.block.checks_rng().random(n_slots))
        order = unsolved[np.argsort(-priority[unsolved])]
        drawn = order[:n_checks]
        return drawn, np.maximum(priority[order[n_checks]] / doubt[drawn], 1)

    def error(self, total_w: float) -> Watts:
        """By (25), how much more the real delivery takes than the `total_w` that was read for all slots."""
        if not self._is_in_doubt(len(self._samples), total_w):
            return Watts(0.0, 0.0)
        slots, weights = self._checks()
        block = self.block
        config = block.config
        requests = block.requests[slots]
        link_w = self._link_w[slots]  # (n, K, B)
        # Caches may differ between the slots, so each group gets the row of costs of its first member.
        leaders = (requests[:, :, None] == requests[:, None]).argmax(axis=2)
        rows = np.where(requests == IDLE, IDLE, leaders + config.n_users * np.arange(len(slots))[:, None])
        problem = Problem(
            self.estimate.channels[self._samples[slots]],
            rows,
            config.sinr_target[requests].ravel(),
            link_w.reshape(-1, config.n_sbs),
            config.max_power_w,
            config.slope,
        )
        options = replace(config.solver_options, effort=0)
        solver = "greedy" if config.solver == "greedy" else "cccp"
        real = service_of(block, requests, solve_many(problem, solver, options, threads=1).beams)
        is_member = leaders[:, None] == np.arange(config.n_users)[:, None]  # (n, leader, K)
        real_links = is_member @ real.links
        table_links = is_member @ self._service.links[slots]
        more_edge_w = (real.edge_w - self._service.edge_w[slots]).sum(axis=1)
        more_fronthaul_w = ((real_links.astype(int) - table_links) * link_w).sum(axis=(1, 2))
        real_paid = weights @ (real_links & (link_w > 0)).sum(axis=(1, 2))
        table_paid = weights @ (table_links & (link_w > 0)).sum(axis=(1, 2))
        self.estimate = self.estimate.after_check(
            error_w=weights @ np.abs(more_edge_w + more_fronthaul_w),
            excess_w=float(weights @ self._excess_w[slots]),
            links_ratio=(real_paid + 1) / (table_paid + 1),
        )
        return Watts(weights @ more_edge_w, weights @ more_fronthaul_w)
