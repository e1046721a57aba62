"""Decide which stored episodes still stand. A policy is known by what it does, and by its files."""

import logging
import math
from contextlib import closing
from pathlib import Path

from csn_gym.benchmark import folder as store
from csn_gym.benchmark.execution import Execute
from csn_gym.benchmark.folder import Record, load_episode
from csn_gym.benchmark.fresh_starts import repeats
from csn_gym.benchmark.plan import Plan, Unit
from csn_gym.scoring.loop import Row

SOLVER_DRIFT = 2e-3  # the share by which a block's power may differ, if other software has stored it


def _stands(stored: list[Row], fresh: list[Row], is_same_software: bool) -> bool:
    if is_same_software or len(stored) != len(fresh):
        return repeats(stored, fresh)
    pairs = zip(stored, fresh, strict=True)
    return all(math.isclose(old["power_w"], new["power_w"], rel_tol=SOLVER_DRIFT) for old, new in pairs)


def _has_other_files(stored: Record, wanted: Record, plan: Plan, label: str) -> bool:
    """None on record stands for code of which no checksum was taken."""
    has_its_models = set(plan.model_checksums(label).values()) <= set(stored["sha256"].values())
    return not has_its_models or stored["files"][label] not in (None, wanted["files"][label])


def _replace(folder: Path, plan: Plan, label: str, reason: str) -> None:
    if aside := store.set_aside(folder, list(plan.policies).index(label)):
        logging.getLogger("csn_gym").warning(
            "Policy %r: %s, so its episodes run again. The old ones are in %s.", label, reason, aside
        )


def _first_stored(folder: Path, units: list[Unit]) -> list[Unit]:
    """Of each policy in each setting. They come in the order of a new run."""
    first: dict[str, Unit] = {}
    for unit in units:
        point_and_policy = unit.key.rpartition("-")[0]
        if point_and_policy not in first and load_episode(folder, unit):
            first[point_and_policy] = unit
    return list(first.values())


def _replace_changed(
    folder: Path, stored: Record, wanted: Record, plan: Plan, execute: Execute
) -> list[tuple[Unit, list[Row] | str]]:
    """Set aside the episodes of every policy that has changed. Return those that were run to see.

    An episode that raises is returned too. It shows no change, so its policy's episodes stay.
    """
    is_same_software = not store.other_software(stored)
    # Other software may have changed a built-in policy. Its old rows and its new ones must not be mixed.
    pending = {unit.policy for unit in plan.units() if not load_episode(folder, unit)}
    to_check = set() if is_same_software else pending
    for label in plan.policies:
        before = stored["identities"].get(label)
        now = wanted["identities"].get(label)
        if before and now and before != now:
            _replace(folder, plan, label, "the label stood for another policy")
        elif _has_other_files(stored, wanted, plan, label):
            _replace(folder, plan, label, "a file of its code, its model or its world's code has changed")
        elif not now or before != now or plan.has_own_code:
            to_check.add(label)

    probes = _first_stored(folder, [unit for unit in plan.units() if unit.policy in to_check])
    with closing(execute(probes)) as finished:
        outcomes = {unit.key: (unit, rows) for unit, rows in finished}.values()
    changed = set()
    for unit, rows in outcomes:
        stored_rows = load_episode(folder, unit) or []
        if not isinstance(rows, str) and not _stands(stored_rows, rows, is_same_software):
            changed.add(unit.policy)
    for label in sorted(changed):
        _replace(folder, plan, label, "a stored episode did not repeat")
    return [(unit, rows) for unit, rows in outcomes if unit.policy in changed or isinstance(rows, str)]


def resume(
    folder: Path, plan: Plan, metric: str, execute: Execute
) -> tuple[dict[str, list[Row]], list[tuple[Unit, str]]]:
    """Open the folder. Return the rows of the episodes that need not run, by their keys, and any errors."""
    wanted = plan.record()
    stored = store.open_folder(folder, plan, wanted)
    probes = _replace_changed(folder, stored, wanted, plan, execute)
    units = plan.units()
    kept = {unit.key: rows for unit in units if (rows := load_episode(folder, unit))}
    if len(kept) < len(units) or probes:
        store.renew_record(folder, stored, wanted)
    column = "delivered_bps" if metric == "bits_per_joule" else metric
    if kept and not any(column in row for rows in kept.values() for row in rows):
        raise ValueError(f"the episodes in {folder} were stored without {metric}: choose another folder")
    store.note_versions(folder, len(kept), [unit for unit in units if unit.key not in kept])
    for unit, outcome in probes:
        if not isinstance(outcome, str):
            kept[unit.key] = outcome
            store.save_episode(folder, unit, outcome)
    return kept, [(unit, trace) for unit, trace in probes if isinstance(trace, str)]
