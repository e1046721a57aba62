"""A benchmark's folder: its record, and one file for each finished episode."""

import itertools
import json
import logging
from pathlib import Path
from typing import Any

from csn_gym._util.files import NUMERIC_SOFTWARE, differences, header, read_record, versions, write_json
from csn_gym.benchmark.plan import Plan, Unit
from csn_gym.config import Config
from csn_gym.scoring.loop import Row

RECORD = "benchmark.json"
Record = dict[str, Any]
_log = logging.getLogger("csn_gym")


def _comparable(record: Record, stored: Record, files: list[str]) -> dict[str, Any]:
    """What must be equal. A keyword not on record has its default, and such a checksum is left out."""
    points = {}
    for i, config in enumerate(record["configs"]):
        point = {
            **Config().record(),
            **config,
            "scenario": None,
        }  # A scenario is only a name for other values.
        for kind in ("own_code", "draws"):
            point[kind] = None if stored[kind][i : i + 1] == [None] else record[kind][i]
        points[str(i)] = point
    contents = {name: record["sha256"].get(name) for name in files}
    return {key: record[key] for key in ("sweep", "policies", "seeds")} | contents | {"configs": points}


def stored_record(folder: Path | None) -> Record:
    """Empty for a new folder."""
    return read_record(folder / RECORD, "benchmark") if folder and (folder / RECORD).exists() else {}


def _check_same_worlds(folder: Path, stored: Record, wanted: Record, files: list[str]) -> None:
    there, here = (_comparable(record, stored, files) for record in (stored, wanted))
    if None in stored["own_code"] + stored["draws"] and any(wanted["own_code"]):
        there["env"], here["env"] = stored["env"], wanted["env"]  # Its id is all that names the user's code.
    if changed := differences(there, here):
        reasons = list(dict.fromkeys(changed.split("; ")))
        raise ValueError(
            f"{folder} holds another benchmark ({'; '.join(reasons[:3])[:400]}): choose another folder"
        )


def open_folder(folder: Path, plan: Plan, wanted: Record) -> Record:
    """The folder's record, which must be of this plan's worlds. A new folder gets the `wanted` one."""
    if not (folder / RECORD).exists():
        write_json(folder / RECORD, header("benchmark") | wanted)
    stored = read_record(folder / RECORD, "benchmark")
    _check_same_worlds(folder, stored, wanted, list(plan.world_checksums()))
    (folder / "episodes").mkdir(exist_ok=True)
    return stored


def set_aside(folder: Path, index: int) -> Path | None:
    """Move a policy's episodes out of the results. Return where they are now, if it had any."""
    episodes = list((folder / "episodes").glob(f"*-{index}-*.json"))
    if not episodes:
        return None
    names = (folder / "replaced" / f"{index}-{n}" for n in itertools.count(1))
    aside = next(name for name in names if not name.exists())
    aside.mkdir(parents=True)
    for path in episodes:
        path.replace(aside / path.name)
    return aside


def renew_record(folder: Path, stored: Record, wanted: Record) -> None:
    """Once the episodes of changed policies are out of the way, record today's policies."""
    renewed = ("own_code", "draws", "sha256", "identities", "files", "connections", "channels_read")
    write_json(folder / RECORD, stored | {key: wanted[key] for key in renewed})


def other_software(record: Record) -> str:
    """How the software that began a folder differs from today's. Empty if it does not."""
    now = versions()
    there = {name: record["versions"].get(name) for name in NUMERIC_SOFTWARE}
    return differences(there, {name: now.get(name) for name in NUMERIC_SOFTWARE})


def note_versions(folder: Path, n_done: int, pending: list[Unit]) -> None:
    """Before episodes are added under other software than the earlier ones had, warn and record it."""
    record = read_record(folder / RECORD, "benchmark")
    now = versions()
    changed = other_software(record)
    if not pending or not changed:
        return
    if not n_done:
        write_json(folder / RECORD, record | {"versions": now, "resumed": []})
        return
    _log.warning(
        "%s was begun with other software (%s), so its episodes will be of mixed versions. "
        "The report says so. For results to publish, use a new folder.",
        *(folder, changed),
    )
    resumed = [*record.get("resumed", []), {"versions": now, "episodes": [unit.key for unit in pending]}]
    write_json(folder / RECORD, record | {"resumed": resumed})


def _episode_file(folder: Path, unit: Unit) -> Path:
    return folder / "episodes" / f"{unit.key}.json"


def save_episode(folder: Path, unit: Unit, rows: list[Row]) -> None:
    write_json(_episode_file(folder, unit), rows)


def withdraw_episode(folder: Path, unit: Unit) -> None:
    _episode_file(folder, unit).unlink()


def load_episode(folder: Path, unit: Unit) -> list[Row] | None:
    """None if the episode is still to run."""
    try:
        return json.loads(_episode_file(folder, unit).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
