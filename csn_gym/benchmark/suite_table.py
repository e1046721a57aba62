"""One score for each policy over all scenarios, as numbers, as text and as LaTeX."""

import numpy as np
import pandas as pd

from csn_gym._util.checks import choice
from csn_gym._util.latex import escaped
from csn_gym.benchmark import summary
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.benchmark.summary import MORE_IS_BETTER
from csn_gym.plotting.comparison import MOST_OUTAGE, privileges
from csn_gym.plotting.words import in_words
from csn_gym.scoring.loop import MARKS

_OVERALL = ["score", "score_low", "score_high", "worst_scenario", "worst_ratio"]
_OF_RUNS = ["runs", "run_min", "run_max"]
_OF_POLICY = ["policy", *_OVERALL, *MARKS, *_OF_RUNS, "outage_rate"]
_FOOTNOTES = {
    "sees_future": (r"$^\ast$", "sees the future"),
    "within_block": (r"$^\dagger$", "acts in every slot"),
    "measured_prices": (r"$^\ddagger$", "measured prices"),
}
LONG_LABEL = 16  # signs. A longer label may break over lines in LaTeX.


def _parts_of_error(means: pd.DataFrame, unit: str) -> pd.Series:
    """By the delta method, each seed's or run's part in the error of the log of the geometric mean.

    They are the units, because the scenarios of one seed share their random numbers.
    """
    return (means / means.mean()).groupby(unit).mean().mean(axis=1)


def _overall(own: pd.DataFrame, base: pd.DataFrame, is_itself: bool, metric: str) -> dict[str, object]:
    """From a policy's and the reference's means, by run and seed, with a column for each scenario."""
    ratios = own.mean() / base.mean()
    score = ratios.prod() ** (1 / len(ratios))
    by_seed = _parts_of_error(own, "seed") - _parts_of_error(base, "seed")
    by_run = [] if is_itself else [_parts_of_error(own, "run"), _parts_of_error(base, "run")]
    factor = np.exp(summary.half_width(by_seed, *by_run))
    worst = ratios.idxmin() if metric in MORE_IS_BETTER else ratios.idxmax()
    values = score, score / factor, score * factor, worst, ratios[worst]
    run_scores = (own.groupby("run").mean() / base.mean()).prod(axis=1) ** (1 / len(ratios))
    of_runs = {"run_min": run_scores.min(), "run_max": run_scores.max()}
    return dict(zip(_OVERALL, values, strict=True)) | of_runs


def suite_scores(
    results: pd.DataFrame, reference: str | None = None, metric: str = "power_w"
) -> pd.DataFrame:
    """One row for each policy of a suite's results, the best first.

    Args:
        results: One row per block, with the column `scenario`.
        reference: The policy with which the others are compared. By default it is `optimizer`, and for
            the long suite `optimizer-periodic`.
        metric: The measure that is compared. Less counts as better, but for hit rates and bits per joule.

    Returns:
        `score`, the geometric mean over the scenarios of the metric relative to `reference`; its 95%
        interval from `score_low` to `score_high`; `worst_scenario` and `worst_ratio`; the marks; the
        number of `runs`, whose scores go from `run_min` to `run_max`; the largest `outage_rate` of a
        scenario; and the ratio in each scenario. A scenario counts only if every run has all its seeds, and
        a policy that lacks one has no score.

    Example:
        >>> rows = [("a", "optimizer", 8.0), ("a", "mine", 2.0), ("b", "optimizer", 3.0), ("b", "mine", 3.0)]
        >>> results = pd.DataFrame(rows, columns=["scenario", "policy", "power_w"]).assign(seed=0)
        >>> suite_scores(results)[["policy", "score", "worst_scenario"]].values[0].tolist()
        ['mine', 0.5, 'b']
    """
    reference = reference or summary.usual_reference(results)
    if "scenario" not in results or reference not in set(results.policy):
        raise ValueError(f"the results need the column scenario and rows of {reference!r}, as a suite has")
    results = summary.completed(results)
    choice("metric", metric, summary.measures_of(results))
    scenarios = list(results.scenario.unique())
    policies = dict(iter(results.groupby("policy", sort=False)))

    def means_of(rows: pd.DataFrame) -> pd.DataFrame:
        means = {name: summary.run_means(own, [metric])[metric] for name, own in rows.groupby("scenario")}
        episodes = [rows.run.unique(), policies[reference].seed.unique()]
        index = pd.MultiIndex.from_product(episodes, names=["run", "seed"])
        return pd.DataFrame(means).reindex(index=index, columns=scenarios)

    base = means_of(policies[reference])
    table = []
    for policy, rows in policies.items():
        own = means_of(rows)
        ratios = own.mean(skipna=False) / base.mean(skipna=False).replace(0, np.nan)
        overall = _overall(own, base, policy == reference, metric) if ratios.notna().all() else {}
        marks = summary.marks_of(policy, rows)
        outage_rate = max(summary.outage_of(each) for _, each in rows.groupby("scenario"))
        about = {"runs": rows.run.nunique(), "outage_rate": outage_rate}
        table.append({"policy": policy, **overall, **marks, **about, **ratios})
    scores = pd.DataFrame(table, columns=[*_OF_POLICY, *scenarios])
    less_is_better = metric not in MORE_IS_BETTER
    return scores.sort_values("score", ascending=less_is_better, kind="stable", ignore_index=True)


def scenarios_of(scores: pd.DataFrame) -> list[str]:
    return [name for name in scores if name not in _OF_POLICY]


def own_policies(scores: pd.DataFrame) -> list[str]:
    """The user's policies: in a suite, only a built-in one may have a built-in name."""
    return [name for name in scores.policy if name not in BUILT_IN]


def _measure(metric: str) -> str:
    return in_words(metric).partition(" (")[0]


def score_label(reference: str, metric: str) -> str:
    better = "more" if metric in MORE_IS_BETTER else "less"
    return f"{_measure(metric)} relative to {reference}; {better} is better"


def verdicts(results: pd.DataFrame, scores: pd.DataFrame, metric: str = "power_w") -> list[str]:
    """For each of the user's policies, a sentence that compares it with the best built-in one of its kind."""
    kinds = privileges(scores.assign(measured_prices=False))  # Any policy may measure them.
    scored = scores.assign(privilege=kinds).dropna(subset="score").set_index("policy")
    built_in = scored[scored.index.isin(BUILT_IN)]
    verb = "draws" if metric == "power_w" else "has"
    sentences = []
    for name in scored.index.difference(built_in.index, sort=False):
        peers = built_in.index[built_in.privilege == scored.privilege[name]]
        if peers.empty:
            continue
        pair = results[results.policy.isin([name, peers[0]])]
        paired = suite_scores(pair, peers[0], metric).set_index("policy").loc[name]
        verdict = "the seeds do not show which is better"
        if paired.score_high < 1 or paired.score_low > 1:
            verdict = "it is better" if (paired.score > 1) == (metric in MORE_IS_BETTER) else "it is worse"
        runs = "one run, so without the luck of any training"
        if paired.runs > 1:
            runs = f"{paired.runs} runs, from {paired.run_min:.3f} to {paired.run_max:.3f}"
        sentences.append(
            f"{name} {verb} {paired.score:.3f} times the {_measure(metric)} of {peers[0]}, the best built-in "
            "policy with the same privileges (paired 95% interval "
            f"{paired.score_low:.3f} to {paired.score_high:.3f}; {runs}): {verdict}."
        )
    return sentences


def readable_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """The scores as text, for the terminal and the report."""
    table = pd.DataFrame({"policy": scores.policy.astype(str), "privilege": privileges(scores)})
    table["score"] = summary.with_interval(scores.score, (scores.score_high - scores.score_low) / 2, ".3f")
    table = table.assign(**summary.run_ranges(scores, ".3f"))
    worst = zip(scores.worst_scenario, scores.worst_ratio, strict=True)
    table["worst"] = ["" if pd.isna(ratio) else f"{ratio:.3f} ({name})" for name, ratio in worst]
    if scores.outage_rate.max() > MOST_OUTAGE:
        table["most outage"] = scores.outage_rate.map("{:.1%}".format)
    for name in scenarios_of(scores):
        table[name] = ["" if pd.isna(ratio) else f"{ratio:.3f}" for ratio in scores[name]]
    return table


def _latex_label(label: str, marks: str) -> str:
    """A long label breaks after punctuation, and within a word only if it must."""
    if len(label) <= LONG_LABEL or label in BUILT_IN:
        return "".join(escaped(label)) + marks
    breaks = [sign + (r"\penalty5000{}" if sign.isalnum() else r"\penalty0{}") for sign in escaped(label)]
    return r"\parbox[t]{84pt}{\raggedright " + "".join(breaks) + marks + r"\strut}"


def latex_table(scores: pd.DataFrame, is_wide: bool = False) -> str:
    """A `tabular` that needs no package. It fits one column of an IEEE page, or with the scenarios, both."""
    table = readable_scores(scores).drop(columns=["policy", "privilege", "most outage"], errors="ignore")
    table["worst"] = table.worst.str.partition(" ")[0]
    table = table.drop(columns=["worst"] if is_wide else scenarios_of(scores))
    heads = [
        r"\shortstack{" + name.replace("-", r"-\\").replace(" ", r"\\") + "}"
        for name in ("policy", *table.columns)
    ]
    lines = [r"{\footnotesize\setlength{\tabcolsep}{3pt}%", rf"\begin{{tabular}}{{l{'c' * table.shape[1]}}}"]
    lines += [r"\hline", " & ".join(heads) + r" \\", r"\hline"]
    for (_, row), cells in zip(scores.iterrows(), table.values, strict=True):
        marks = "".join(sign for mark, (sign, _) in _FOOTNOTES.items() if row[mark])
        texts = ["".join(escaped(cell)) for cell in cells]
        lines.append(" & ".join([_latex_label(str(row.policy), marks), *texts]) + r" \\")
    notes = ["; ".join(sign + text for mark, (sign, text) in _FOOTNOTES.items() if scores[mark].any())]
    if (outage_rate := scores.outage_rate.max()) > MOST_OUTAGE:
        notes.append(rf"Up to {100 * outage_rate:.1f}\% of a scenario's requests are in outage.")
    footnotes = r" \\ ".join(rf"\multicolumn{{{len(heads)}}}{{l}}{{{note}}}" for note in notes)
    lines += [r"\hline", footnotes, r"\end{tabular}}"]
    return "\n".join(lines) + "\n"
