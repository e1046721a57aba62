"""Beamforming on fixed clusters: the fixed-point iteration (7) to (12)."""

import numpy as np

from csn_gym._util.jit import kernel
from csn_gym.delivery.kernel.beamformers import sweep
from csn_gym.delivery.kernel.power_control import (
    limit_credit,
    make_feasible,
    update_power_prices,
    update_uplink_downlink,
)
from csn_gym.delivery.kernel.workspace import (
    LAST_DIRECTION,
    STEP_SIZE,
    Batch,
    Slot,
    State,
    Work,
    copy_state,
    link_watts,
)

# Empirical: a trial that is improving may take this many sweeps, and this many more per unit of patience.
MOST_SWEEPS, SWEEPS_PER_PATIENCE = 19, 10
CEILING = 2.0  # Empirical: multipliers are capped at this many times the edge power that would still win.
FIRST_PROGRESS = 0.3  # Empirical: the share of its edge power that a trial may yet lose after one sweep.
PATIENCE = 2  # Empirical: the sweeps that a new clustering gets to show a gain.


@kernel
def solve_fixed_clusters(
    slot: Slot, trial: State, best: State, batch: Batch, work: Work, tolerance: float, patience: int
) -> bool:
    """Optimise the beams of `trial`, copying it to `best` whenever it is feasible and cheaper.

    Returns whether that happened. After `patience` sweeps it gives up on a trial that is not
    heading below `best`.
    """
    links, last, improved = link_watts(slot, trial.on), np.inf, False
    for b in range(len(slot.limit)):
        work.per_sbs[STEP_SIZE, b] = work.per_sbs[LAST_DIRECTION, b] = 0.0
    for sweeps in range(1, 1 + MOST_SWEEPS + SWEEPS_PER_PATIENCE * patience):
        if links >= best.watts[0]:
            break
        credit = limit_credit(slot, trial)
        sweep(slot, trial, batch, work)
        ceiling = CEILING * (best.watts[0] - links) + credit
        estimate = update_uplink_downlink(slot, trial, work, ceiling) - credit + links
        if estimate == np.inf:
            if sweeps > patience:
                break
            continue
        if estimate < best.watts[0] and make_feasible(slot, trial, work) < best.watts[0]:
            copy_state(trial, best)
            improved = True
        progress = abs(last - estimate) if last < np.inf else FIRST_PROGRESS * (estimate - links)
        if improved:
            if max(progress, best.watts[0] - estimate) < tolerance * estimate:
                break
        elif sweeps >= patience and estimate - progress > best.watts[0]:
            break
        update_power_prices(slot, trial, work, tolerance)
        last = estimate
    return improved
