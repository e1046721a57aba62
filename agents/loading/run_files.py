"""Where a trained agent's files lie. Needs no torch."""

import re
from pathlib import Path

from csn_gym._util.files import read_record

RUN_FILE = "run.json"
CHECKPOINT = "checkpoint.zip"
POLICY_FILE = "policy.npz"  # of a loop
RUN_MODELS = ("weights.npz", "model.zip", POLICY_FILE, CHECKPOINT)


def agent_file(path: Path) -> Path:
    """The best agent in a run's folder. A file stands for itself."""
    for file in (path, *(path / name for name in RUN_MODELS if name != CHECKPOINT)):
        if file.is_file():
            return file
    if runs := seed_folders(path):
        raise ValueError(f"{path} holds several runs: give one of them, such as {min(runs.values())}")
    raise ValueError(
        f"{path} is neither a file nor a training run, with weights.npz, model.zip or policy.npz"
    )


def seed_folder(folder: Path, seed: int) -> Path:
    return folder / f"seed-{seed}"


def seed_folders(folder: Path) -> dict[int, Path]:
    """The runs that `--seeds` has put into a folder, finished or not."""
    record = read_record(folder / RUN_FILE, "run") if (folder / RUN_FILE).is_file() else {}
    return {seed: seed_folder(folder, seed) for seed in record.get("seeds", ())}


def doubts_of_run(folder: Path) -> list[str]:
    """A sentence, if the folder holds a run that has not reached its steps."""
    if not (folder / RUN_FILE).is_file():
        return []
    record = read_record(folder / RUN_FILE, "run")
    steps = record["recipe"]["steps"]
    done = steps_done(folder)
    if done >= steps or record.get("history", {}).get("finished"):
        return []
    return [f"it has trained for {done:,} of its {steps:,} steps. csn-gym train --resume goes on"]


def steps_done(folder: Path) -> int:
    """Up to a run's last checkpoint."""
    curve = folder / "curve.csv"
    steps = re.findall(r"^\d+", curve.read_text(errors="replace"), re.MULTILINE) if curve.exists() else []
    return max(map(int, steps), default=0)


def holds_runs_by_scenario(folder: Path) -> bool:
    """Whether the folder is that of a suite's run with one agent for each scenario."""
    has_model = any((folder / name).is_file() for name in RUN_MODELS)
    return (folder / RUN_FILE).is_file() and not has_model and any(folder.glob(f"*/{RUN_FILE}"))


def statistics_file(model: Path) -> Path | None:
    """The `VecNormalize` file beside a zip, under a name that SB3's docs, callbacks or RL Zoo give it."""
    if model.suffix == ".npz":
        return None
    stem = model.name.removesuffix(".zip")  # SB3 adds no suffix to a name with a dot in it.
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", stem)
    names = [f"{checkpoint}.pkl"] if checkpoint != stem else []
    names += [f"{stem}_vecnormalize.pkl", f"{stem}/vecnormalize.pkl", "vecnormalize.pkl", "vec_normalize.pkl"]
    files = [model.parent / name for name in names]
    if stem == "best_model" or checkpoint != stem:  # RL Zoo keeps theirs in the folder of the env's id.
        of_zoo = list(model.parent.glob("*/vecnormalize.pkl"))
        files += of_zoo if len(of_zoo) == 1 else []
    return next((file for file in files if file.is_file()), None)
