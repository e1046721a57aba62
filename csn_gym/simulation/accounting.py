"""Add up what the slots of a block took."""

from dataclasses import dataclass

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import entry_point
from csn_gym.model.block import Block
from csn_gym.model.demand import IDLE
from csn_gym.simulation.slots import Service, serve

INFO_SCALARS = (
    "edge_power_w",
    "fronthaul_power_w",
    "update_power_w",
    "hit_rate",
    "outage_rate",
    "byte_hit_rate",
    "fronthaul_bps",
    "cache_replaced",
    "refill_bps",
    "overflow_rate",
)
# What the shares above are shares of. A block's row has them, so that blocks can be pooled.
TOTALS = ("requests", "served_requests", "served_size", "delivered_bps")
LEAST_LEFT = 0.1  # of an estimate, after a correction by a few slots


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a block went. Powers and rates are means over its slots."""

    block: Block
    cache: Array  # (F, B) at the end of the block
    links: Array  # (T, K, B) bool: the cluster that served each user
    request_rate: Array  # (K, F) requests per slot
    link_use: Array  # (F, B) share of slots in which the link was on
    sbs_power_w: Array  # (B,) each SBS's edge, fronthaul and update power
    sbs_fronthaul_bps: Array  # (B,) of the deliveries
    slot_power_w: Array  # (T,) each slot's edge and fronthaul power
    edge_power_w: float
    fronthaul_power_w: float
    update_power_w: float
    hit_rate: float
    outage_rate: float
    byte_hit_rate: float
    fronthaul_bps: float
    cache_replaced: float
    refill_bps: float
    overflow_rate: float
    requests: int
    served_requests: int
    served_size: float  # of those requests' files, in units of the mean file
    delivered_bps: float  # the rates of the served users, added up

    @property
    def power_w(self) -> float:
        """Edge, fronthaul and update power together."""
        return self.edge_power_w + self.fronthaul_power_w + self.update_power_w

    def scalars(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in INFO_SCALARS}

    def row(self) -> dict[str, float]:
        """The block in a table of results."""
        return {name: getattr(self, name) for name in ("power_w", *INFO_SCALARS, *TOTALS)}


class Tally:
    """Sums over the slots of one block."""

    def __init__(self, block: Block) -> None:
        n_files = block.config.n_files
        n_sbs = block.config.n_sbs
        self.block = block
        self.n_slots = 0
        self.links = np.zeros((*block.requests.shape, n_sbs), np.bool_)
        self.link_count = np.zeros((n_files, n_sbs))  # slots in which each link was on
        self.fetched = np.zeros((n_files, n_sbs))  # the uncached fractions of those links
        self.written = np.zeros((n_files, n_sbs))  # fractions added to the caches
        self.prefetched = np.zeros((n_files, n_sbs))  # those of them that no delivery had fetched
        self.served = np.zeros(n_files)  # requests
        self.hits = np.zeros(n_files)  # over those requests, the fraction that the whole cluster held
        self.edge_w = np.zeros(n_sbs)
        self.overflow_bps = np.zeros(n_sbs)
        self.slot_w = np.zeros(len(self.links))
        self.delivery_w = 0.0  # edge and fronthaul together

    def add(self, cache: Array, service: Service) -> None:
        """Count the next slots, delivered by `service` under `cache`."""
        slots = slice(self.n_slots, self.n_slots + len(service.links))
        self.links[slots] = service.links
        self.n_slots = slots.stop
        config = self.block.config
        self.delivery_w += _count(
            self.block.requests[slots].copy(),
            np.ascontiguousarray(cache),
            *(self.block.fetch_bps, config.limit_bps, config.fronthaul_j_per_bit, config.overflow_cost),
            *service,
            *(self.link_count, self.fetched, self.served, self.hits, self.edge_w, self.overflow_bps),
            self.slot_w[slots],
        )

    def correct(self, more_edge_w: float, more_fronthaul_w: float) -> None:
        """Add an estimate's error to the sums. A part that cannot take its share leaves it to the other."""
        edge_w = self.edge_w.sum()
        fronthaul_w = (self.block.fetch_w @ self.fetched).sum()
        if not edge_w or not (more_edge_w or more_fronthaul_w):
            return
        total_w = max(edge_w + fronthaul_w + more_edge_w + more_fronthaul_w, LEAST_LEFT * self.delivery_w)
        new_fronthaul_w = 0.0
        if fronthaul_w:
            most_w = max(0, total_w - LEAST_LEFT * edge_w)
            new_fronthaul_w = np.clip(fronthaul_w + more_fronthaul_w, 0, most_w)
            self.fetched *= new_fronthaul_w / fronthaul_w
        self.edge_w *= (total_w - new_fronthaul_w) / edge_w
        self.delivery_w = total_w

    def outcome(self, cache: Array, sizes: Array) -> Outcome:
        """The whole block's means. `sizes` are in units of the mean file."""
        block = self.block
        n_slots = self.n_slots
        by_sbs = np.empty((3, len(self.edge_w)))
        by_sbs[0] = self.edge_w
        surcharge_j = (block.config.overflow_cost - 1) * block.config.fronthaul_j_per_bit
        by_sbs[1] = block.fetch_w @ self.fetched + surcharge_j * self.overflow_bps
        by_sbs[2] = block.config.update_cost * (block.fetch_w @ self.prefetched)
        by_sbs /= n_slots
        edge_w, fronthaul_w, update_w = by_sbs.sum(axis=1).tolist()
        n_requests = int(np.count_nonzero(block.requests != IDLE))
        n_served = int(self.served.sum())
        served_size = float(self.served @ sizes)
        sbs_fronthaul_bps = block.fetch_bps @ self.fetched / n_slots
        fronthaul_bps = float(sbs_fronthaul_bps.sum())
        return Outcome(
            block,
            cache,
            self.links,
            block.request_counts / n_slots,
            self.link_count / n_slots,
            by_sbs.sum(axis=0),
            sbs_fronthaul_bps,
            self.slot_w,
            edge_power_w=edge_w,
            fronthaul_power_w=fronthaul_w,
            update_power_w=update_w,
            hit_rate=float(self.hits.sum() / max(n_served, 1)),
            outage_rate=float(1 - n_served / n_requests) if n_requests else 0.0,
            byte_hit_rate=float(self.hits @ sizes / served_size) if n_served else 0.0,
            fronthaul_bps=fronthaul_bps,
            cache_replaced=float((sizes @ self.written).sum()),
            refill_bps=float((block.fetch_bps @ self.prefetched).sum() / n_slots),
            overflow_rate=min(float(self.overflow_bps.sum()) / n_slots / (fronthaul_bps or 1), 1.0),
            requests=n_requests,
            served_requests=n_served,
            served_size=served_size,
            delivered_bps=float(self.served @ block.config.fetch_bps / n_slots),
        )


@entry_point
def _count(
    requests: Array,
    cache: Array,
    fetch_bps: Array,
    limit_bps: Array,
    j_per_bit: float,
    overflow_cost: float,
    links: Array,
    edge_w: Array,
    link_count: Array,
    fetched: Array,
    served: Array,
    hits: Array,
    sbs_edge_w: Array,
    overflow_bps: Array,
    slot_w: Array,
) -> float:
    """Add slots to the sums of a `Tally`. Return their edge and fronthaul watts."""
    watts = 0.0
    load_bps = np.zeros(cache.shape[1])
    counted_in = np.full(len(cache), -1)  # the last slot in which each file's links were counted
    for t in range(requests.shape[0]):
        for k in range(requests.shape[1]):
            f = requests[t, k]
            held = 2.0  # the least fraction in the user's cluster; it stays above 1 without a cluster
            for b in range(cache.shape[1]):
                if links[t, k, b]:
                    held = min(held, cache[f, b])
                    if counted_in[f] != t:  # A multicast group pays for its links once.
                        link_count[f, b] += 1
                        fetched[f, b] += 1 - cache[f, b]
                        load_bps[b] += fetch_bps[f] * (1 - cache[f, b])
            if held <= 1:
                counted_in[f] = t
                hits[f] += held
                served[f] += 1
        for b in range(cache.shape[1]):
            excess_bps = max(load_bps[b] - limit_bps[b], 0.0)
            overflow_bps[b] += excess_bps
            sbs_edge_w[b] += edge_w[t, b]
            slot_w[t] += edge_w[t, b] + j_per_bit * (load_bps[b] + (overflow_cost - 1) * excess_bps)
            load_bps[b] = 0.0
        watts += slot_w[t]
    return watts


def tally_block(block: Block, cache: Array, first_slot: int = 0, end: int | None = None) -> Tally:
    """Deliver a block's slots from `first_slot` up to `end` under one cache, outside any episode."""
    tally = Tally(block)
    tally.n_slots = first_slot
    tally.add(cache, serve(block, cache, slice(first_slot, end)))
    return tally
