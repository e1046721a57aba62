"""A run in its folder, whatever it learns with: the validations, the record, the curve and the bar."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from csn_gym._util.files import write_json
from csn_gym.agents.loading.run_files import RUN_FILE
from csn_gym.agents.training.history import History, watts_in_words
from csn_gym.agents.training.methods import method_of
from csn_gym.agents.training.recipe import Recipe
from csn_gym.agents.training.validation import Score, Validation
from csn_gym.baselines import BASELINES
from csn_gym.plotting.learning_curve import save_curve
from csn_gym.scoring.wrapped import PAIR_INTERFACES


def _baselines(recipe: Recipe) -> tuple[str, ...]:
    """The last is the one to beat."""
    interface = method_of(recipe).interface
    if interface in PAIR_INTERFACES:
        return "popular", "priced"
    if recipe.reference() != "optimizer":
        return "oga", "lru", "optimizer-periodic"
    return "uc", "lru" if interface == "replace" else "popular", "optimizer"


class Progress:
    """`record` is that of run.json, and the bar takes that `line` of the console."""

    def __init__(self, recipe: Recipe, folder: Path, record: dict[str, Any], line: int | None) -> None:
        self.recipe = recipe
        self.folder = folder
        self.is_shown = line is not None
        self.validation = Validation(recipe)
        self.history = History(**record["history"]) if "history" in record else self._new_history()
        self._record = record
        self._write_record()
        shown = {"desc": folder.name, "unit": "step", "position": line, "disable": line is None}
        self._bar = tqdm(total=recipe.steps, initial=max(self.history.steps, 0), **shown)

    def _new_history(self) -> History:
        scores = {name: self.validation.score(BASELINES[name]) for name in _baselines(self.recipe)}
        watts = {name: score.power_w for name, score in scores.items()}
        return History(watts, {name: score.outage_rate for name, score in scores.items()})

    def _write_record(self) -> None:
        write_json(self.folder / RUN_FILE, self._record | {"history": asdict(self.history)})

    def show(self, steps: int) -> None:
        self._bar.update(min(steps, self.recipe.steps) - self._bar.n)

    def is_due(self, steps: int) -> bool:
        """Whether it is time for a validation."""
        return not self.history.curve or steps >= self.history.steps + self.recipe.checkpoint_every

    def store(self, latest: Score | None = None) -> None:
        """Write the history. It comes after the models, so that it never tells of one that is missing."""
        history = self.history
        self._write_record()
        save_curve(self.folder / "curve", [history.curve], history.baselines, history.outage_rates)
        if latest:
            rival, rival_w = list(history.baselines.items())[-1]
            agent = watts_in_words(latest.power_w, latest.outage_rate)
            self._bar.set_postfix_str(f"{agent}, {rival} {rival_w:.2f} W")

    def close(self) -> None:
        self._bar.close()
