"""No episode may depend on another. So a policy is asked for its state, and run to see if that matters."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from csn_gym._util.pickles import Snapshot, users_code_by_value
from csn_gym.benchmark.naming import resolve
from csn_gym.benchmark.plan import Unit
from csn_gym.config.channel_pool import ChannelPool
from csn_gym.scoring.copies import with_evidence
from csn_gym.scoring.loop import Row

Outcome = list[Row] | str  # an episode's rows, or what ended it
ROUNDING = 1e-9  # the share by which two runs of one episode may differ
ON_COPIES = (
    "Policy %r carries something over from one episode to the next, so each runs on a copy of it as it was "
    "handed in. Set its state and its seeds in reset()."
)
CARRIES_OVER = (
    "It does not repeat its first episode, and it cannot be copied, so one episode would depend on another. "
    "Keep its state in a csn_gym.Policy, and set that and its seeds in reset()."
)


def repeats(before: Outcome, now: Outcome) -> bool:
    """Whether two runs of an episode gave the same rows, but for the times."""
    if isinstance(before, str) or isinstance(now, str):
        return False
    tables = [pd.DataFrame(rows).drop(columns="decision_s") for rows in (before, now)]
    is_alike = len(before) == len(now) and set(tables[0]) <= set(tables[1])
    first, second = (table.reindex(columns=tables[0].columns).to_numpy(float) for table in tables)
    return is_alike and np.allclose(first, second, rtol=ROUNDING, atol=0, equal_nan=True)


class Original:
    """A policy as it was handed in, with the code of its envs, since the two may share variables.

    It has two snapshots, or None for one that cannot be taken. The own one holds its objects. The whole one
    also holds the variables of its modules and classes, but a copy of that may act otherwise.
    """

    def __init__(self, units: list[Unit], run: Callable[[Unit], Outcome]) -> None:
        self._settings = {id(unit.make): unit for unit in units}
        self._run = run
        self._own = self._snapshot()
        self._whole = self._whole_snapshot()
        self._first: tuple[Unit, Outcome] | None = None
        self._acting: Snapshot | None = None  # once it has been seen to carry something over
        self._is_refused = False
        self._stood: list[Unit] = []  # the episodes that it has run itself

    def _snapshot(self) -> Snapshot | None:
        with suppress(Exception):
            settings = self._settings.items()
            parts = {key: (with_evidence(resolve(unit.source)), unit.make) for key, unit in settings}
            return Snapshot(parts, shared=ChannelPool)
        return None

    def _whole_snapshot(self) -> Snapshot | None:
        with users_code_by_value():
            return self._snapshot()

    def may_have_changed(self) -> bool:
        now = self._whole_snapshot()
        return not (now and self._whole and now.data == self._whole.data)

    def _copy_of(self, unit: Unit, snapshot: Snapshot | None) -> Unit | None:
        with suppress(Exception):  # What can be written may yet fail to load.
            if snapshot:
                source, make = snapshot.copy()[id(unit.make)]
                return replace(unit, source=source, make=make)
        return None

    def _on(self, snapshot: Snapshot | None, unit: Unit) -> Outcome:
        copy = self._copy_of(unit, snapshot)
        return self._run(copy) if copy else CARRIES_OVER

    def aside(self, unit: Unit) -> Outcome:
        """An episode that leaves the user's objects untouched, if they can be copied."""
        return self._run(self._copy_of(unit, self._own) or unit)

    def _stands(self, unit: Unit, rows: Outcome) -> bool:
        """Whether a fresh start gives these rows too. If not, it chooses a copy to act, or refuses."""
        first, first_rows = self._first or (unit, rows)
        on_whole = self._on(self._whole, unit)
        if repeats(rows, on_whole):
            return True
        if self._first and repeats(first_rows, self._on(self._whole, first)):  # So its copies act as it did.
            self._acting = self._whole
            return False
        if repeats(first_rows, self._on(self._own, first)):
            if first is unit or repeats(rows, self._on(self._own, unit)):
                return True
            self._acting = self._own
            return False
        if repeats(first_rows, self._run(first)):
            return True
        self._is_refused = isinstance(on_whole, str)
        self._acting = None if self._is_refused else self._whole
        return False

    def _is_in_doubt(self, is_due: bool) -> bool:
        """It is checked early, so that few rows wait for that, and again when it `is_due`."""
        is_comparable = self._first or self._whole
        return bool(is_comparable) and (is_due or len(self._stood) < 2) and self.may_have_changed()

    def episodes(self, unit: Unit, is_last: bool, is_trial: bool) -> Iterator[tuple[Unit, Outcome]]:
        """That of `unit`, after any earlier ones that no longer stand.

        Except in a trial, the user's own objects act for as long as they can, so they may record things.
        """
        if not (self._acting or self._is_refused):
            is_in_doubt = self._is_in_doubt(is_last or is_trial)
            rows = self.aside(unit) if is_trial else self._run(unit)
            if isinstance(rows, str):
                yield unit, rows
                return
            if not is_in_doubt or self._stands(unit, rows):
                self._first = self._first or (unit, rows)
                self._stood += [] if is_trial else [unit]
                yield unit, rows
                return
            if self._acting:
                logging.getLogger("csn_gym").warning(ON_COPIES, unit.policy)
            yield from ((earlier, self._on(self._acting, earlier)) for earlier in self._stood)
        yield unit, self._on(self._acting, unit)
