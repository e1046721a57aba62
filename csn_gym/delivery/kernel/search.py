"""Local search over clusters. Estimates (19) propose moves; only a feasible, cheaper delivery accepts one."""

from typing import NamedTuple

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.jit import allocating, kernel
from csn_gym.delivery.kernel.beamformers import sweep
from csn_gym.delivery.kernel.fixed_clusters import CEILING, PATIENCE, solve_fixed_clusters
from csn_gym.delivery.kernel.moves import (
    ADD,
    DROP,
    GROUP,
    NONE,
    SAVING,
    Moves,
    apply_move,
    best_move,
    drop_more,
    list_moves,
    new_moves,
    still_saves,
)
from csn_gym.delivery.kernel.power_control import limit_credit, update_power_prices, update_uplink_downlink
from csn_gym.delivery.kernel.workspace import LARGE, Batch, Slot, State, Work, copy_state, link_watts

ALONE, WITH_REPLIES = 1, 2
# All of these are empirical: each is the cheapest value that lost no measurable power.
LEAST_PROGRESS = 0.001  # of the total power: a round of moves that saves less ends the descent
MOST_PROMISE = 0.01  # of the total power: in a large slot it goes on while untried moves promise more
SINGLE_MISSES = 3  # moves that may fail in a row before the list is made again
SINGLE_PATIENCE = 1  # sweeps that a single move gets to show a gain: its multipliers start well
DISTURBED = 0.02  # of the total power: a group whose beam's cost has changed by this much may reply
FORCED_MISSES = 55  # forced moves that may fail in a row, per unit of stake and of effort
REPLIES = 2  # to a forced move
RELAX_SWEEPS = 3  # that let the multipliers follow a forced move or a reply
# With channel errors, forced moves among many users take half of the time, and save 0.2% of the power.
FULL_EFFORT_USERS, LEAST_EFFORT = 4, 0.25
LEAST_CEILING = 0.5  # of the total power, for the multipliers of a forced move that adds a dear link


class Search(NamedTuple):
    """The lists and limits of one search."""

    moves: Moves
    replies: Moves
    blocked: Array  # (G,) groups that have moved since the list was made
    active: Array  # (G,) groups to list
    failed: Array  # (G, B + 1, B + 1) by drop and add: ALONE or WITH_REPLIES, once tried so
    tolerance: float  # relative accuracy to which a clustering is solved
    least_saving: float  # the share of the power that a move must promise, to be tried alone
    budget: float  # the reading of Work.spent at which to stop


@allocating
def new_search(slot: Slot, tolerance: float, looseness: float, budget: float) -> Search:
    n_groups, n_sbs = slot.cost.shape
    return Search(
        new_moves(slot),
        new_moves(slot),
        np.zeros(n_groups, np.bool_),
        np.zeros(n_groups, np.bool_),
        np.zeros((n_groups, n_sbs + 1, n_sbs + 1), np.int64),
        tolerance,
        LEAST_PROGRESS * (1 - 1 / looseness**2),
        budget,
    )


@kernel
def _stake(slot: Slot, best: State) -> float:
    """The dearest link's share of the total power: how much one wrong link can cost."""
    dearest = 0.0
    for g in range(len(slot.cost)):
        for b in range(len(slot.limit)):
            dearest = max(dearest, slot.cost[g, b])
    return dearest / best.watts[0]


@kernel
def _fill(flags: Array, value: bool) -> None:
    for i in range(len(flags)):
        flags[i] = value


@kernel
def _list_untried(slot: Slot, best: State, search: Search, batch: Batch, work: Work, level: int) -> None:
    link = search.moves.link
    _fill(search.active, True)
    list_moves(slot, best, search.moves, batch, work, search.active)
    for i in range(search.moves.length[0]):
        if search.failed[link[i, GROUP], link[i, DROP], link[i, ADD]] >= level:
            search.moves.value[i, SAVING] = -np.inf


@kernel
def _begin_trial(slot: Slot, trial: State, best: State, search: Search, i: int, level: int) -> None:
    """Set `trial` to `best` after move i, and strike the move off."""
    link = search.moves.link
    copy_state(best, trial)
    apply_move(slot, trial, search.moves, i)
    search.moves.value[i, SAVING] = -np.inf
    search.failed[link[i, GROUP], link[i, DROP], link[i, ADD]] = level


@kernel
def _move_many(slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work) -> bool:
    """Make every group's best move at once; failing that, fewer and fewer of them."""
    most = len(search.blocked)
    while most > 1:
        copy_state(best, trial)
        _fill(search.blocked, False)
        made = 0
        while made < most:
            i = best_move(search.moves, search.blocked, 0.0)
            if i == NONE:
                break
            search.blocked[search.moves.link[i, GROUP]] = True
            if len(slot.budget) and not still_saves(slot, trial, search.moves, i, search.replies):
                continue
            apply_move(slot, trial, search.moves, i)
            if most == len(search.blocked) and len(slot.group) >= LARGE:
                drop_more(slot, trial, search.moves, i)
            made += 1
        if made > 1 and solve_fixed_clusters(slot, trial, best, batch, work, search.tolerance, PATIENCE):
            return True
        most = made // 2
    return False


@kernel
def _move_singly(slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work) -> bool:
    """Try each move that promises a saving, the most promising first. Return whether there was any."""
    misses = 0
    has_tried = False
    _fill(search.blocked, False)
    while work.spent[0] < search.budget and misses < SINGLE_MISSES:
        misses += 1
        i = best_move(search.moves, search.blocked, search.least_saving * best.watts[0])
        if i == NONE:
            break
        has_tried = True
        _begin_trial(slot, trial, best, search, i, ALONE)
        if solve_fixed_clusters(slot, trial, best, batch, work, search.tolerance, SINGLE_PATIENCE):
            g = search.moves.link[i, GROUP]
            search.blocked[g], misses = True, 0
            for drop in range(search.failed.shape[1]):
                for add in range(search.failed.shape[2]):
                    search.failed[g, drop, add] = 0
    return has_tried


@kernel
def _promise(search: Search) -> float:
    """The watts that the groups' best listed moves are expected to save, together."""
    _fill(search.blocked, False)
    watts = 0.0
    i = best_move(search.moves, search.blocked, 0.0)
    while i != NONE:
        watts += search.moves.value[i, SAVING]
        search.blocked[search.moves.link[i, GROUP]] = True
        i = best_move(search.moves, search.blocked, 0.0)
    return watts


@kernel
def descend(slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work) -> None:
    """Move until no listed move helps, or the budget is spent."""
    while work.spent[0] < search.budget:
        before = best.watts[0]
        _list_untried(slot, best, search, batch, work, ALONE)
        has_moved = _move_many(slot, trial, best, search, batch, work)
        if not has_moved and not _move_singly(slot, trial, best, search, batch, work):
            break  # The next round would repeat this one.
        if before - best.watts[0] > LEAST_PROGRESS * before:
            continue
        # Among many groups, one poor round says little, and `escape` forces too few moves to make up for it.
        if len(slot.group) < LARGE or _promise(search) <= MOST_PROMISE * before:
            break


@kernel
def _relax(slot: Slot, trial: State, best: State, batch: Batch, work: Work) -> float:
    """Let the multipliers follow a move, feasible or not. Return an estimate of the total power."""
    links, estimate = link_watts(slot, trial.on), np.inf
    for _ in range(RELAX_SWEEPS):
        credit = limit_credit(slot, trial)
        sweep(slot, trial, batch, work)
        ceiling = max(CEILING * (best.watts[0] - links), LEAST_CEILING * best.watts[0]) + credit
        estimate = update_uplink_downlink(slot, trial, work, ceiling) - credit + links
        if estimate < np.inf:
            update_power_prices(slot, trial, work, 0.0)
    return estimate


@kernel
def _reply(slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work, g: int) -> bool:
    """Make the best move, if any, among the groups that group g has disturbed. Never undo its own."""
    replies = search.replies
    for j in range(len(search.active)):
        change = 0.0
        for k in range(slot.first[j], slot.first[j + 1]):
            change += abs(trial.multiplier[k] * trial.required[k] - best.multiplier[k] * best.required[k])
        search.active[j] = j == g or change > DISTURBED * best.watts[0]
        for b in range(len(slot.budget)):  # Or it shares the fronthaul of an SBS that group g has taken.
            search.active[j] |= trial.on[j, b] and trial.on[g, b] and not best.on[g, b]
    list_moves(slot, trial, replies, batch, work, search.active)
    for i in range(replies.length[0]):
        drop, add = replies.link[i, DROP], replies.link[i, ADD]
        undoes = (drop != NONE and not best.on[g, drop]) or (add != NONE and best.on[g, add])
        if replies.link[i, GROUP] == g and undoes:
            replies.value[i, SAVING] = -np.inf
    i = best_move(replies, search.blocked, 0.0)
    if i != NONE:
        apply_move(slot, trial, replies, i)
    return i != NONE


@kernel
def _force(slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work, i: int) -> bool:
    """Make move i although it does not pay alone, and allow two replies to it."""
    _begin_trial(slot, trial, best, search, i, WITH_REPLIES)
    for _ in range(REPLIES):
        if _relax(slot, trial, best, batch, work) < best.watts[0] * (1 - search.tolerance):
            break
        if not _reply(slot, trial, best, search, batch, work, search.moves.link[i, GROUP]):
            return False
    return solve_fixed_clusters(slot, trial, best, batch, work, search.tolerance, PATIENCE)


@kernel
def escape(
    slot: Slot, trial: State, best: State, search: Search, batch: Batch, work: Work, effort: float
) -> None:
    """Leave local minima by moves in several groups, for longer where one link matters more."""
    misses = 0
    if len(slot.error):
        effort *= min(1.0, max(LEAST_EFFORT, FULL_EFFORT_USERS / len(slot.error)))
    while work.spent[0] < search.budget and misses < np.round(FORCED_MISSES * effort * _stake(slot, best)):
        if misses == 0:
            _list_untried(slot, best, search, batch, work, WITH_REPLIES)
        _fill(search.blocked, False)
        i = best_move(search.moves, search.blocked, -np.inf)
        if i == NONE:
            break
        misses += 1
        if _force(slot, trial, best, search, batch, work, i):
            descend(slot, trial, best, search, batch, work)
            misses = 0
