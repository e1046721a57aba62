"""One function a command. Each imports what it needs, so that `--help` and mistakes are quick."""

import os
import sys
from argparse import Namespace
from functools import partial
from typing import Any

from csn_gym._util.checks import whole
from csn_gym.agents import require_torch
from csn_gym.agents.training.recipe import DEMONSTRATION_SEEDS, Recipe
from csn_gym.cli.settings import benchmark_file, read_hyperparams, read_seeds, read_settings, read_sweeps
from csn_gym.config import Config
from csn_gym.config.scenarios import LONG_SUITE, SUITE, SUITES


def _show(title: str, table: Any) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.3f}'.format)}", flush=True)


def _show_suite(results: Any, reference: str, metric: str) -> None:
    from csn_gym.benchmark import suite_table

    scores = suite_table.suite_scores(results, reference, metric)
    table = suite_table.readable_scores(scores)
    if own := suite_table.own_policies(scores):
        table.insert(0, "", ["yours >" if name in own else "" for name in scores.policy])
    label = suite_table.score_label(reference, metric)
    _show(f"The {label}. The score is the geometric mean, with its 95% interval", table)
    for sentence in suite_table.verdicts(results, scores, metric):
        print(f"\n{sentence}")


def benchmark(arguments: Namespace) -> int:
    file = benchmark_file(arguments.file) if arguments.file else {}
    settings = read_settings(arguments.set)
    sweep = read_sweeps(arguments.sweep)
    chosen: dict[str, Any] = {
        "env": arguments.env or file.get("env"),
        "policies": arguments.policies or file.get("policies"),
        "metric": arguments.metric or file.get("metric"),
        "reference": arguments.reference or file.get("reference"),
        "seeds": read_seeds(arguments.seeds) if arguments.seeds else file.get("seeds"),
        "settings": {k: v for k, v in file.get("set", {}).items() if k not in sweep} | settings,
        "sweep": {k: v for k, v in file.get("sweep", {}).items() if k not in settings} | sweep,
    }
    from csn_gym.benchmark import PolicyError, run, summarize
    from csn_gym.benchmark.runner import connection_lines
    from csn_gym.benchmark.summary import readable

    options = {key: value for key, value in chosen.items() if value is not None}
    options |= {"jobs": arguments.jobs, "scheduler": arguments.scheduler, "progress": not arguments.quiet}
    options |= {"sample": arguments.sample}
    options |= {"suite": "long" if arguments.suite == LONG_SUITE.name else bool(arguments.suite)}
    try:
        results = run(out=arguments.out, **options)
        failure = None
    except PolicyError as error:
        results = error.results
        failure = error
    if arguments.quiet:  # Otherwise they have been shown before the progress bar.
        for line in results.attrs["channels_read"] + connection_lines(results.attrs["connections"]):
            print(line)
    compared = {"reference": results.attrs["reference"], "metric": options.get("metric", "power_w")}
    if arguments.suite and compared["reference"] in set(results.policy):
        _show_suite(results, **compared)
        print(f"\nWrote suite.csv, suite.tex, power.pdf, report.html and the rows to {arguments.out}")
    elif len(results):
        _show("Means, with 95% intervals", readable(summarize(results, **compared), **compared))
        print(f"\nWrote results.csv, summary.csv, power.pdf and report.html to {arguments.out}")
    if failure:
        print(f"\n{failure}", file=sys.stderr)
    return 1 if failure else 0


def train(arguments: Namespace) -> None:
    options = {name: value for name, value in vars(arguments).items() if name not in ("command", "out")}
    options["set"] = read_settings(arguments.set)
    options["hyperparams"] = read_hyperparams(arguments.hyperparams or ())
    options["seeds"] = arguments.seeds and read_seeds(arguments.seeds)
    from csn_gym.agents.training.command import lead

    if arguments.policy == "mlp" and arguments.algo != "dqn":
        print("An MLP learns nothing on the raw spaces. --policy ranked trains it well.", file=sys.stderr)
    lead(arguments.out, options, partial(print, flush=True))


def record(arguments: Namespace) -> None:
    from tqdm.auto import tqdm

    from csn_gym.agents.training.demonstrations import Demonstrations
    from csn_gym.benchmark.naming import resolve
    from csn_gym.scoring.interfaces import block_env
    from csn_gym.wrappers._layers import block_core

    if arguments.out.exists():
        raise FileExistsError(f"{arguments.out} already exists; choose another file")
    env = block_env(Recipe(env=arguments.env or Recipe.env, settings=read_settings(arguments.set)).make_env())
    core = block_core(env, "record")
    expert = resolve(arguments.expert)
    driver = arguments.driver and resolve(arguments.driver)
    earlier = arguments.extend and Demonstrations.load(arguments.extend)
    if earlier and earlier.layout != core.layout:
        raise ValueError(f"{arguments.extend} was recorded with {earlier.layout}, not {core.layout}")
    seeds = DEMONSTRATION_SEEDS[len(earlier.actions) if earlier else 0 :]
    seeds = seeds[: whole("episodes", arguments.episodes, 1, 10**6)]
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    bar = tqdm(seeds, unit="episode", disable=arguments.quiet)
    recorded = Demonstrations.record(env, expert, bar, driver)
    recorded = earlier.joined(recorded) if earlier else recorded
    recorded.save(arguments.out, {"expert": arguments.expert, "config": core.config.record()})
    print(f"Wrote {len(recorded.actions):,} decisions to {arguments.out}")


def _is_file(text: str) -> bool:
    return "=" not in text or os.path.isfile(text)


def trace(arguments: Namespace) -> None:
    from csn_gym.scoring.envs import EnvMaker
    from csn_gym.traces.replay import describe, read_replay

    texts = list(arguments.set)
    files = [arguments.file] if arguments.file else [text for text in texts if _is_file(text)][-1:]
    if files and not arguments.file:  # It stood after --set, which took it.
        texts.remove(files[0])
    settings = read_settings(texts)
    if files:
        settings["trace"] = files[0]
    keywords = EnvMaker.of(arguments.env or "CSN-Cache-v0", settings).keywords
    if keywords.get("trace") is None:
        raise ValueError("give the log's file")
    replay = read_replay(Config(**keywords))
    for label, text in describe(replay).items():
        print(f"{label:14}{text}")
    replay.check_enough()


def reproduce(arguments: Namespace) -> None:
    from csn_gym.studies.reproduce import reproduce

    tables = reproduce(arguments.out, arguments.quick, arguments.jobs, not arguments.quiet)
    for title, table in tables.items():
        _show(title, table)
    print(f"\nWrote CSV, PNG and PDF files to {arguments.out}")


def results(arguments: Namespace) -> None:
    require_torch()
    from csn_gym.studies.results import compare_scenarios

    suite = SUITES[arguments.suite or SUITE.name]
    given = suite, arguments.out, arguments.quick, arguments.jobs, not arguments.quiet
    for title, table in compare_scenarios(*given, arguments.policies, arguments.store).items():
        _show(title, table)
    print(f"\nWrote the tables and scenarios.png to {arguments.out}")


def speed(arguments: Namespace) -> None:
    from csn_gym.studies.speed import hardware, measure

    print(hardware())
    for title, table in measure(arguments.quick):
        _show(title, table)


def quality(arguments: Namespace) -> int:
    from csn_gym.studies.quality import distance_from_bound, stress

    n_bound, n_stress = (whole(name, getattr(arguments, name), 0, 10**7) for name in ("bound", "stress"))
    if n_bound:
        _show("Power divided by the lower bound", distance_from_bound(n_bound))
    if n_worlds := whole("estimate", arguments.estimate, 0, 1000):
        from csn_gym.studies.estimate_error import errors, summary

        _show("The fast estimate against the full delivery", summary(errors(range(n_worlds))))
    if not n_stress:
        return 0
    most_users = whole("most-users", arguments.most_users, 1, 256)
    _show("Varied slots", table := stress(n_stress, most_users=most_users, impaired=arguments.impaired))
    return int(table.infeasible.any())
