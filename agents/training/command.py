"""`csn-gym train`: from its options to one run for each seed, and for each scenario where that is needed."""

import logging
import os
import shlex
import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from csn_gym._util import workers
from csn_gym._util.chance import random_state_kept
from csn_gym._util.checks import flag, suggestion, whole
from csn_gym._util.files import header, write_json
from csn_gym._util.locks import claimed
from csn_gym.agents.loading.run_files import (
    CHECKPOINT,
    POLICY_FILE,
    RUN_FILE,
    doubts_of_run,
    seed_folder,
    seed_folders,
)
from csn_gym.agents.training import run
from csn_gym.agents.training.checks import check_same_code, check_same_world, checked_validation
from csn_gym.agents.training.envs import group_of, training_env
from csn_gym.agents.training.history import watts_in_words
from csn_gym.agents.training.literals import parsed
from csn_gym.agents.training.methods import choices, method_of, with_defaults
from csn_gym.agents.training.recipe import MOST_STEPS, Recipe, span_of
from csn_gym.config.scenarios import LONG_SUITE, SUITE
from csn_gym.plotting.learning_curve import save_curve

ESTIMATE_TOLERANCE = 0.1
_IMPLIED = ("same_span", "impaired_worlds", "code", "defaults")  # fields of a recipe that are no options
Say = Callable[[str], None]
_log = logging.getLogger("csn_gym")


class Trained(NamedTuple):
    """What `train` returns."""

    folder: Path
    score: float  # the best agent's watts on the validation seeds; with several runs, their mean


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """The options that are given, as a `Recipe` holds them."""
    given = {"settings" if name == "set" else name: value for name, value in options.items()}
    suite = "long" if given.pop("long_suite", False) else given.get("suite")
    given["suite"] = {True: SUITE.name, "long": LONG_SUITE.name, False: None}.get(suite, suite)
    given["demos"] = given.get("demos") and os.fspath(given["demos"])
    hyperparams = {name: parsed(name, value) for name, value in (given.get("hyperparams") or {}).items()}
    for in_zoo, name in (("n_timesteps", "steps"), ("n_envs", "n_envs"), ("learning_rate", "learning_rate")):
        if in_zoo in hyperparams and given.get(name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} and the hyperparameter {in_zoo} clash: give one")
        if in_zoo in hyperparams and name != "learning_rate":
            given[name] = whole(in_zoo, hyperparams.pop(in_zoo), 0, MOST_STEPS)
    given["hyperparams"] = hyperparams
    known = [each.name for each in fields(Recipe) if each.name not in _IMPLIED]
    for name in given.keys() - known:
        hint = suggestion(name, [*known, "seeds", "jobs", "resume"])
        raise TypeError(f"train has no option {name!r}; {hint}")
    return {name: value for name, value in given.items() if value is not None and value != {}}


def _all_seeds(folder: Path, seeds: Iterable[int] | None, resume: bool) -> list[int]:
    """Those on record, and any new ones. There are none if the folder is to hold a single run."""
    if seeds is not None and not (isinstance(seeds, Iterable) and (seeds := list(seeds))):
        raise ValueError(f"seeds must be a list of at least one seed, got {seeds!r}")
    asked = [whole("a seed", seed, 0, 2**32 - 1) for seed in seeds or ()]
    stored = list(seed_folders(folder)) if resume else asked
    if asked and not stored:
        raise ValueError(f"{folder} holds a single run, so it takes no --seeds: choose another folder")
    return sorted({*stored, *asked})


def _by_scenario(recipe: Recipe) -> dict[str, Recipe]:
    """One agent where its spaces allow that, under no name. Otherwise the scenarios share the steps."""
    scenarios = recipe.scenarios()
    envs = [training_env(recipe, recipe.make_env(**world)) for world in scenarios]
    spaces = [group_of(recipe, env).spaces for env in envs]
    if method_of(recipe).any_size or all(each == spaces[0] for each in spaces):
        return {"": recipe}
    recipes = {}
    for world, config in zip(scenarios, recipe.configs(), strict=True):
        span = recipe.span if recipe.same_span else recipe.span and span_of(config)
        own = {"settings": recipe.settings | world, "steps": recipe.steps // len(scenarios), "span": span}
        recipes[config.scenario] = replace(recipe, suite=None, **own)  # type: ignore[arg-type]
    return recipes


def _attempt(recipe: Recipe, folder: Path, line: int | None) -> run.Result | str:
    """One of several runs, whose failure leaves the others to go on."""
    if not folder.exists():
        return f"This worker cannot see {folder}. Training on a cluster needs a shared file system."
    try:
        return run.train(recipe, folder, (folder / RUN_FILE).exists(), line)
    except (Exception, SystemExit):
        return traceback.format_exc()


def _tell(result: run.Result, say: Say, where: str) -> None:
    history, true = result
    say(f"{where}Validation power: {history.in_words()}")
    if true is None:
        return
    drawn = watts_in_words(true.power_w, true.outage_rate)
    say(f"On the full delivery the agent draws {drawn}, where the estimate is {history.power_w:.2f} W.")
    if abs(history.power_w - true.power_w) > ESTIMATE_TOLERANCE * true.power_w:
        tqdm.write(
            f"They disagree by more than {ESTIMATE_TOLERANCE:.0%}, so the agent may have learned the "
            "estimate's errors. To train on the full delivery, add --set fast=false.",
            sys.stderr,
        )


def _train_all(
    runs: dict[Path, Recipe], jobs: int, scheduler: str | None, progress: bool, say: Say
) -> dict[Path, run.Result]:
    for path in runs:
        path.mkdir(parents=True, exist_ok=True)
    lines = [i % jobs if progress and not scheduler else None for i in range(len(runs))]
    tasks: list[workers.Task] = [
        partial(_attempt, recipe, path.resolve(), line)
        for (path, recipe), line in zip(runs.items(), lines, strict=True)
    ]
    in_turn = ((index, task()) for index, task in enumerate(tasks))
    is_sent = workers.uses_workers(jobs, scheduler)
    finished = workers.in_workers(tasks, jobs, scheduler) if is_sent else in_turn
    results = {}
    with closing(finished):
        for index, outcome in finished:
            path = list(runs)[index]
            if isinstance(outcome, str):
                _log.error("%s failed:\n%s", path, outcome)
            else:
                results[path] = outcome
                _tell(outcome, say, f"{path}: ")
    if failed := [str(path) for path in runs if path not in results]:
        raise ChildProcessError(f"{', '.join(failed)} failed. The rest is saved: add --resume to go on")
    return results


def _has_begun(folder: Path) -> bool:
    return (folder / CHECKPOINT).exists() or (folder / POLICY_FILE).exists()


def _goes_on(recipe: Recipe, folder: Path) -> bool:
    """Whether a run needs no new call of its method or its loop."""
    if recipe.loop and _has_begun(folder):
        return not doubts_of_run(folder) and recipe.steps <= Recipe.stored_in(folder).steps
    return _has_begun(folder)


def lead(folder: Path, options: dict[str, Any], say: Say) -> Trained:
    """Check everything, and then train."""
    progress = not flag("quiet", options.pop("quiet"))
    resume = flag("resume", options.pop("resume", False))
    jobs = options.pop("jobs", 1)
    scheduler = options.pop("scheduler", None)
    seeds = options.pop("seeds", None)
    given = _checked(options)
    recipe = replace(Recipe.stored_in(folder), **given) if resume else with_defaults(**given)
    seeds = _all_seeds(folder, seeds, resume)
    if seeds and "seed" in given:
        raise ValueError("give --seed for one run or --seeds for several, not both")
    recipe.check_folder(folder, resume)
    if is_sent := workers.uses_workers(jobs, scheduler):
        workers.check_can_be_sent("the method or a setting", recipe)

    by_scenario = _by_scenario(recipe)
    seed_of = {seed_folder(folder, seed): seed for seed in seeds} or {folder: recipe.seed}
    runs: dict[Path, Recipe] = {}
    for name, own in by_scenario.items():
        paths = {home / name: replace(own, seed=seed) for home, seed in seed_of.items()}
        for path in filter(_has_begun, paths):
            check_same_world(own, path)
        if not all(_goes_on(own, path) for path in paths):
            check_same_code(own, folder)
            learner = run.learner_of(own)
            with random_state_kept():
                learner.check(own, checked_validation(own))
        say("\n".join([*own.configs()[0].channels_read, f"{folder / name}: {choices(own)}"]))
        runs |= paths

    if folder in runs and not is_sent:
        results = {folder: run.train(recipe, folder, resume, 0 if progress else None)}
        _tell(results[folder], say, "")
    else:
        with ExitStack() as stack:
            for home in sorted({folder, *seed_of} - runs.keys()):  # Each holds several runs.
                stack.enter_context(claimed(home, RUN_FILE))
                record = {"recipe": replace(recipe, seed=seed_of.get(home, recipe.seed)).record()}
                write_json(home / RUN_FILE, header("run") | record | {"seeds": seeds * (home == folder)})
            results = _train_all(runs, jobs, scheduler, progress, say)

    scores = []
    for name in by_scenario:
        histories = [results[home / name].history for home in seed_of]
        scores.append(fmean(history.power_w for history in histories))
        if seeds:
            stem = folder / "-".join(filter(None, ["curve", name]))
            curves = [history.curve for history in histories]
            save_curve(stem, curves, histories[0].baselines, histories[0].outage_rates)
    say(f"Score it with: {shlex.join(recipe.scoring_command(folder))}")
    return Trained(folder, geometric_mean(scores) if len(scores) > 1 else scores[0])


def train(out: str | os.PathLike[str], **options: Any) -> Trained:
    """Do what `csn-gym train` does. Return the run's `folder`, and its validation `score` in watts.

    Args:
        out: The folder.
        **options: The command's flags, with underscores for their hyphens. `method` and `loop` may be the
            function itself, `settings` and `hyperparams` are dicts, `seeds` is a list, and `suite` is True
            or "long".

    Example:
        >>> import tempfile
        >>> from stable_baselines3 import A2C
        >>> def make(envs, seed):
        ...     return A2C("MlpPolicy", envs, seed=seed)
        >>> options = {"interface": "swaps", "settings": {"slots_per_block": 2}, "steps": 20, "n_envs": 4}
        >>> with tempfile.TemporaryDirectory() as out:
        ...     folder, score = train(out, method=make, validation_episodes=1, quiet=True, **options)
        >>> score > 0
        True
    """
    is_quiet = options.setdefault("quiet", not options.pop("progress", True))
    return lead(Path(out).expanduser(), options, (lambda _: None) if is_quiet else tqdm.write)
