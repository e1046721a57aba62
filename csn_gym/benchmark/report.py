"""The files that people open: CSV tables, a plot and a self-contained HTML report."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from pandas.api.types import is_numeric_dtype

from csn_gym._util.files import atomic, differences, read_record
from csn_gym.benchmark import suite_table
from csn_gym.benchmark.folder import RECORD
from csn_gym.benchmark.naming import DESCRIPTIONS
from csn_gym.benchmark.summary import MORE_IS_BETTER, interval_column, readable, summarize, sweep_keys
from csn_gym.config import Config
from csn_gym.plotting.comparison import Measure, summary_figures
from csn_gym.plotting.style import png, save_figures
from csn_gym.plotting.suite import scores_figure, suite_figure

PRINTED_BASELINES = ("priced", "pretrained-rl", "femto", "oga", "lru", "sieve")  # in a suite's PDF


def _as_text(cell: object) -> object:
    """A spreadsheet would run these as formulas; the apostrophe keeps them text."""
    text = cell if isinstance(cell, str) else ""
    risky = text.lstrip().startswith(tuple("=+-@")) or text.startswith(tuple("\t\r"))
    return f"'{cell}" if risky else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = table.apply(lambda cells: cells if is_numeric_dtype(cells) else cells.map(_as_text))
    with atomic(path) as draft:
        safe.rename(columns=_as_text).to_csv(draft, index=False, errors="backslashreplace")


def _write_suite(folder: Path, results: pd.DataFrame, reference: str, metric: str) -> dict[str, Any]:
    """Write the scores and their figures. Return what the report shows."""
    scores = suite_table.suite_scores(results, reference, metric)
    write_csv(folder / "suite.csv", scores)
    for name, is_wide in (("suite.tex", False), ("suite-wide.tex", True)):
        with atomic(folder / name) as draft:
            draft.write_text(suite_table.latex_table(scores, is_wide), encoding="utf-8", errors="replace")
    own = suite_table.own_policies(scores)
    label = suite_table.score_label(reference, metric)
    sign = -1 if metric in MORE_IS_BETTER else 1
    overview = suite_figure(scores, suite_table.scenarios_of(scores), label, own, sign)
    printed = scores[scores.policy.isin([*results.policy[~results.stored], reference, *PRINTED_BASELINES])]
    save_figures(folder / "power", [scores_figure(printed, label.partition(";")[0], own)], overview)
    shown = {"table": suite_table.readable_scores(scores), "figures": [overview], "own": own}
    return shown | {"verdicts": suite_table.verdicts(results, scores, metric)}


def _write_figures(folder: Path, summary: pd.DataFrame, reference: str, metric: str) -> dict[str, Any]:
    """The same for any other benchmark."""
    measure = Measure(metric, interval_column(metric), reference)
    figures = summary_figures(summary, sweep_keys(summary), measure)
    save_figures(folder / "power", figures)
    return {"table": readable(summary, reference, metric), "figures": figures}


def write_outputs(
    folder: Path, results: pd.DataFrame, errors: str, notes: list[str], reference: str, metric: str
) -> None:
    """Write results.csv and report.html, and if any episode ended, the summary and the figures."""
    write_csv(folder / "results.csv", results)
    is_suite = "stored" in results and reference in set(results.policy)
    shown: dict[str, Any] = {"figures": []}
    if len(results):
        summary = summarize(results, reference, metric)
        write_csv(folder / "summary.csv", summary)
        write, table = (_write_suite, results) if is_suite else (_write_figures, summary)
        shown = write(folder, table, reference, metric)
    record = read_record(folder / RECORD, "benchmark")
    first, *others = record["configs"]
    varied = [key for key in first if any(other.get(key) != first[key] for other in others)]
    fixed = {key: value for key, value in first.items() if key not in varied}
    defaults = Config().record()
    stored = list(results.policy[results.stored].unique()) if is_suite else []
    identities = record["identities"] | {name: name for name in stored}
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        record=record,
        **shown,
        pictures=[base64.b64encode(png(figure)).decode() for figure in shown["figures"]],
        errors=errors,
        notes=notes,
        metric=metric,
        reference=reference,
        is_suite=is_suite,
        stored=stored,
        better="higher" if metric in MORE_IS_BETTER else "lower",
        described={name: DESCRIPTIONS[own] for name, own in identities.items() if own in DESCRIPTIONS},
        fixed=fixed,
        varied=sorted(varied, key=lambda key: key not in record["sweep"]),
        changed={key: fixed[key] for key in fixed if differences({key: fixed[key]}, {key: defaults[key]})},
    )
    with atomic(folder / "report.html") as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
