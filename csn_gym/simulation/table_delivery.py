"""Deliver slots by a `CostTable`: each group takes its cheapest cluster, and no beam is computed.

Shapes: S sample slots, K users, B SBSs, and n near SBSs of each user.
"""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import entry_point, kernel
from csn_gym.model.demand import IDLE

LEAST_GAIN = 1e-20  # It keeps the cost of a cluster without a path finite in single precision.
MOST_GROWTH = 4.0  # Further from the sample an extrapolation means nothing, and the checks take over.
FREE_W = 1e-6  # of a link's full cost: a far SBS whose link costs no more joins every cluster


class Table(NamedTuple):
    """A `CostTable` that was taken with all links on, as plain arrays."""

    gain: Array  # (S, 1 or 2, K, 2^n)
    heard: Array  # (S, K); zero in outage
    all_on_w: Array  # (S, K) the user's part of the edge power, per unit of its target
    near: Array  # (K, n)
    far_share: Array  # (K, B)
    pull: Array  # (K, B) in proportion to which a cluster's SBSs share a user's watts


class Group(NamedTuple):
    """The users that request one file in a slot, and room for choosing their cluster."""

    members: Array  # (K + 1,)
    far_on: Array  # (K,) for each member, the share of its far SBSs that hold the file
    link_w: Array  # (B,)
    on: Array  # (B,) the cluster
    total: Array  # (2^n,) float32: the cost of each subset
    subset: Array  # (2^n,) the same subset, as another member's table numbers it


@kernel
def _subset_on(table: Table, group: Group, k: int) -> int:
    """The cluster as a subset of user k's near SBSs."""
    subset = 0
    for position in range(table.near.shape[1]):
        subset = 2 * subset + group.on[table.near[k, position]]
    return subset


@kernel
def _add_member(table: Table, sample: int, group: Group, i: int, leader: int, target: float) -> None:
    """Add what each subset of the leader's near SBSs costs member i, with the rest of the cluster fixed."""
    k = group.members[i]
    near = table.near[k]
    off = table.gain[sample, 0, k]
    on = table.gain[sample, -1, k]
    far_on = np.float32(group.far_on[i])
    required = np.float32(target * table.heard[sample, k])
    if _are_same(near, table.near[leader]):  # The common case, which vectorises.
        for s in range(len(group.total)):
            group.total[s] += required / (off[s] + far_on * (on[s] - off[s]) + np.float32(LEAST_GAIN))
        return
    group.subset[0] = _subset_on(table, group, k)
    for bit in range(len(near)):
        own_bit = 0
        for position in range(len(near)):
            own_bit = 2 * own_bit + (near[position] == table.near[leader, len(near) - 1 - bit])
        for s in range(1 << bit):
            group.subset[s] &= ~own_bit
            group.subset[(1 << bit) + s] = group.subset[s] | own_bit
    for s in range(len(group.total)):
        own = group.subset[s]
        group.total[s] += required / (off[own] + far_on * (on[own] - off[own]) + np.float32(LEAST_GAIN))


@kernel
def _are_same(near: Array, other: Array) -> bool:
    is_same = True
    for i in range(len(near)):
        is_same &= near[i] == other[i]
    return is_same


@kernel
def _choose_near(table: Table, sample: int, group: Group, size: int, leader: int, target: float) -> None:
    """Switch on the cheapest subset of one member's near SBSs."""
    near = table.near[leader]
    total = group.total
    total[0] = 0
    for bit in range(len(near)):
        link_w = np.float32(group.link_w[near[len(near) - 1 - bit]])
        with_it = total[1 << bit :]
        for s in range(1 << bit):
            with_it[s] = total[s] + link_w
    for i in range(size):
        _add_member(table, sample, group, i, leader, target)
    # Floats that are not negative sort as their bits do, and an integer minimum vectorises.
    bits = total.view(np.int32)
    last = np.int32(len(bits) - 1)
    least = np.int32(2**31 - 1)
    for s in range(len(bits)):  # The low bits make way for the subset, so of equals the largest wins.
        least = min(least, np.int32(bits[s] & ~last | last - s))
    best = last - (least & last)
    for bit in range(len(near)):
        group.on[near[len(near) - 1 - bit]] = best >> bit & 1


@kernel
def _gain(table: Table, sample: int, group: Group, i: int) -> float:
    """Of the cluster as it stands, for member i."""
    k = group.members[i]
    subset = _subset_on(table, group, k)
    off = table.gain[sample, 0, k, subset]
    on = table.gain[sample, -1, k, subset]
    return min(off + group.far_on[i] * (on - off), table.gain[sample, -1, k, -1]) + LEAST_GAIN


@kernel
def _excess(table: Table, sample: int, k: int, gain: float) -> float:
    """What a cluster of this gain costs user k more than all links on, per unit of its target."""
    return table.heard[sample, k] * (1 / gain - 1 / (table.gain[sample, -1, k, -1] + LEAST_GAIN))


@kernel
def _choose(table: Table, sample: int, group: Group, size: int, target: float, free_w: float) -> None:
    """Begin with the free links. Then each member with other near SBSs than the last chooses among them."""
    cheapest_w = np.inf  # of the links that are off
    for b in range(len(group.on)):
        group.on[b] = group.link_w[b] <= free_w
        cheapest_w = min(cheapest_w, np.inf if group.on[b] else group.link_w[b])
    excess_w = 0.0
    for i in range(size):
        k = group.members[i]
        group.far_on[i] = 0.0
        for b in range(len(group.on) if table.gain.shape[1] > 1 else 0):
            group.far_on[i] += table.far_share[k, b] * group.on[b]
        excess_w += target * _excess(table, sample, k, _gain(table, sample, group, i))
    if excess_w <= cheapest_w:  # No further link could pay.
        return
    for i in range(size):
        leader = group.members[i]
        if i == 0 or not _are_same(table.near[leader], table.near[group.members[i - 1]]):
            _choose_near(table, sample, group, size, leader, target)


@kernel
def _record(table: Table, group: Group, k: int, watts: float, links: Array, edge_w: Array) -> None:
    """Give user k its links, and share its watts among them."""
    pull = 0.0
    for b in range(len(group.on)):
        links[k, b] = group.on[b]
        pull += group.on[b] * table.pull[k, b]
    for b in range(len(group.on)):
        edge_w[b] += group.on[b] * table.pull[k, b] * (watts / pull)


@kernel
def _second_order(edge_w: Array, excess_w: float, interference_w: float) -> float:
    """Interference grows with the edge power, so take its part of the excess halfway. Return the rise."""
    total_w = 0.0
    for b in range(len(edge_w)):
        total_w += edge_w[b]
    if not 0 < excess_w < total_w:
        return 0.0
    growth = min(total_w / (total_w - excess_w), MOST_GROWTH)
    more_w = interference_w * (np.sqrt(growth) - 1)
    for b in range(len(edge_w)):
        edge_w[b] *= 1 + more_w / total_w
    return more_w


@entry_point
def deliver_by_table(
    table: Table,
    samples: Array,
    requests: Array,
    link_cost_w: Array,
    fetch_w: Array,
    sinr_target: Array,
    links: Array,
    edge_w: Array,
    excess_w: Array,
) -> None:
    """Fill the zeroed `links` and `edge_w` of a `Service`. Slot t is read from sample `samples[t]`.

    `excess_w` gets each slot's edge power above that with all links on: how far it lies from the sample.
    """
    n_users, n_sbs = table.far_share.shape
    n_subsets = table.gain.shape[3]
    group = Group(
        np.zeros(n_users + 1, np.int64),
        np.zeros(n_users),
        np.zeros(n_sbs),
        np.zeros(n_sbs, np.bool_),
        np.zeros(n_subsets, np.float32),
        np.zeros(n_subsets, np.int64),
    )
    waiting = np.zeros(n_users, np.bool_)
    for t, sample in enumerate(samples):
        interference_w = 0.0
        for k in range(n_users):
            waiting[k] = requests[t, k] != IDLE and table.heard[sample, k] > 0
        for k in range(n_users):
            if not waiting[k]:
                continue
            file = requests[t, k]
            size = 0
            for j in range(k, n_users):  # Without a branch, which could not be predicted.
                is_member = waiting[j] & (requests[t, j] == file)
                waiting[j] ^= is_member
                group.members[size] = j
                size += is_member
            for b in range(n_sbs):
                group.link_w[b] = link_cost_w[file, b]
            _choose(table, sample, group, size, sinr_target[file], FREE_W * fetch_w[file])
            for i in range(size):
                member = group.members[i]
                gain = _gain(table, sample, group, i)
                extra_w = sinr_target[file] * _excess(table, sample, member, gain)
                watts = sinr_target[file] * table.all_on_w[sample, member] + extra_w  # (23)
                _record(table, group, member, watts, links[t], edge_w[t])
                excess_w[t] += extra_w
                if size == 1:  # The table has a member avoid its own group too, which is already too dear.
                    interference_w += extra_w * (1 - 1 / table.heard[sample, member])
        excess_w[t] += _second_order(edge_w[t], excess_w[t], interference_w)
