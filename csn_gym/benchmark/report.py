"""The files that people open: CSV tables, a plot and a self-contained HTML report."""

import base64
import io
import warnings
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from csn_gym._util.files import atomic, differences, read_record
from csn_gym.benchmark.folder import RECORD
from csn_gym.benchmark.naming import DESCRIPTIONS
from csn_gym.benchmark.suite_table import (
    latex_table,
    own_policies,
    readable_scores,
    scenarios_of,
    suite_scores,
    verdicts,
)
from csn_gym.benchmark.summary import interval_column, readable, summarize, sweep_keys
from csn_gym.config import Config
from csn_gym.plotting.comparison import Measure, summary_figures
from csn_gym.plotting.suite import suite_figure


def _as_text(cell: object) -> object:
    """A spreadsheet would run these as formulas; the apostrophe keeps them text."""
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r"))
    )
    return f"'{cell}" if risky else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    with atomic(path) as draft:
        table.map(_as_text).to_csv(draft, index=False, errors="backslashreplace")


def _png(figure: Figure) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The table shows the name whole.
        figure.savefig(buffer, format="png")
        return buffer.getvalue()


def _write_suite(folder: Path, results: pd.DataFrame, reference: str) -> pd.DataFrame:
    """Write suite.csv and suite.tex. Return the scores."""
    scores = suite_scores(results, reference)
    write_csv(folder / "suite.csv", scores)
    with atomic(folder / "suite.tex") as draft:
        draft.write_text(latex_table(scores), encoding="utf-8", errors="replace")
    return scores


def write_outputs(
    folder: Path, results: pd.DataFrame, errors: str, notes: list[str], reference: str, metric: str
) -> None:
    """Write results.csv and report.html, and if any episode ended, summary.csv and power.png."""
    write_csv(folder / "results.csv", results)
    is_suite = "stored" in results and reference in set(results.policy)
    table = pd.DataFrame()
    pictures = []
    own = []
    sentences = []
    if len(results):
        summary = summarize(results, reference, metric)
        write_csv(folder / "summary.csv", summary)
        if is_suite:
            scores = _write_suite(folder, results, reference)
            table = readable_scores(scores)
            own = own_policies(scores)
            sentences = verdicts(results, scores)
            figures = [suite_figure(scores, scenarios_of(scores), reference, own)]
        else:
            table = readable(summary, reference, metric)
            measure = Measure(metric, interval_column(metric), reference)
            figures = summary_figures(summary, sweep_keys(summary), measure)
        pictures = [_png(figure) for figure in figures]
        with atomic(folder / "power.png") as draft:
            draft.write_bytes(pictures[0])
    record = read_record(folder / RECORD, "benchmark")
    first, *others = record["configs"]
    varied = [key for key in first if any(other.get(key) != first[key] for other in others)]
    fixed = {key: value for key, value in first.items() if key not in varied}
    defaults = Config().record()
    stored = list(results.policy[results.stored].unique()) if is_suite else []
    identities = record.get("identities", {}) | {name: name for name in stored}
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        record=record,
        table=table,
        pictures=[base64.b64encode(picture).decode() for picture in pictures],
        errors=errors,
        notes=notes,
        metric=metric,
        reference=reference,
        is_suite=is_suite,
        stored=stored,
        own=own,
        verdicts=sentences,
        described={name: DESCRIPTIONS[own] for name, own in identities.items() if own in DESCRIPTIONS},
        fixed=fixed,
        varied=sorted(varied, key=lambda key: key not in record["sweep"]),
        changed={
            key: value for key, value in fixed.items() if differences({key: value}, {key: defaults[key]})
        },
        estimated=any(config["fast"] for config in record["configs"]),
    )
    with atomic(folder / "report.html") as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
