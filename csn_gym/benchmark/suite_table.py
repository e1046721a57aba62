"""One score for each policy over all scenarios, as numbers, as text and as LaTeX."""

import numpy as np
import pandas as pd

from csn_gym._util.latex import escaped
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.benchmark.summary import half_width, summarize, with_interval
from csn_gym.config.scenarios import LONG_SUITE, SUITE
from csn_gym.plotting.comparison import privileges
from csn_gym.scoring.loop import MARKS

_OVERALL = ["score", "score_low", "score_high", "worst_scenario", "worst_ratio"]
LONG_LABEL = 16  # signs. A longer label may break over lines in LaTeX.


def _overall(own: pd.DataFrame, base: pd.DataFrame) -> dict[str, object]:
    """From the (seeds, scenarios) mean watts of a policy and of the reference."""
    ratios = own.mean() / base.mean()
    score = np.exp(np.log(ratios).mean())
    # By the delta method, this is each seed's part in the error of log(score). The seed is the unit,
    # because the scenarios of one seed share their random numbers.
    influence = (own / own.mean() - base / base.mean()).mean(axis=1)
    factor = np.exp(half_width(influence))
    values = score, score / factor, score * factor, ratios.idxmax(), ratios.max()
    return dict(zip(_OVERALL, values, strict=True))


def _usual_reference(results: pd.DataFrame) -> str:
    is_long = set(results.get("scenario", ())) == set(LONG_SUITE.scenarios)
    return (
        LONG_SUITE.reference if is_long and LONG_SUITE.reference in set(results.policy) else SUITE.reference
    )


def suite_scores(results: pd.DataFrame, reference: str | None = None) -> pd.DataFrame:
    """One row for each policy of a suite's results, the best first.

    Args:
        results: One row per block, with the column `scenario`.
        reference: The policy with which the others are compared. By default it is `optimizer`, and for
            the long suite `optimizer-periodic`.

    Returns:
        `score`, the geometric mean over the scenarios of the power relative to `reference`; its 95%
        interval from `score_low` to `score_high`; `worst_scenario` and `worst_ratio`; the marks; and the
        ratio in each scenario. A scenario counts only if the policy has run all its seeds, and a
        policy that lacks a scenario has no score.

    Example:
        >>> rows = [("a", "optimizer", 8.0), ("a", "mine", 2.0), ("b", "optimizer", 3.0), ("b", "mine", 3.0)]
        >>> results = pd.DataFrame(rows, columns=["scenario", "policy", "power_w"]).assign(seed=0)
        >>> suite_scores(results)[["policy", "score", "worst_scenario"]].values[0].tolist()
        ['mine', 0.5, 'b']
    """
    reference = reference or _usual_reference(results)
    if "scenario" not in results or reference not in set(results.policy):
        raise ValueError(f"the results need the column scenario and rows of {reference!r}, as a suite has")
    watts = results.groupby(["policy", "seed", "scenario"]).power_w.mean().unstack()
    watts = watts[results.scenario.unique()]
    base = watts.loc[reference]
    marks = summarize(results).groupby("policy")[list(MARKS)].max()
    rows = []
    for policy in results.policy.unique():
        own = watts.loc[policy].reindex_like(base)
        ratios = own.mean(skipna=False) / base.mean(skipna=False)
        overall = _overall(own, base) if ratios.notna().all() else {}
        rows.append({"policy": policy, **overall, **marks.loc[policy], **ratios})
    scores = pd.DataFrame(rows, columns=["policy", *_OVERALL, *MARKS, *watts.columns])
    return scores.sort_values("score", kind="stable", ignore_index=True)


def scenarios_of(scores: pd.DataFrame) -> list[str]:
    return [name for name in scores if name not in ("policy", *_OVERALL, *MARKS)]


def own_policies(scores: pd.DataFrame) -> list[str]:
    """The user's policies: in a suite, only a built-in one may have a built-in name."""
    return [name for name in scores.policy if name not in BUILT_IN]


def verdicts(results: pd.DataFrame, scores: pd.DataFrame) -> list[str]:
    """For each of the user's policies, a sentence that compares it with the best built-in one of its kind."""
    scored = scores.assign(privilege=privileges(scores)).dropna(subset="score").set_index("policy")
    built_in = scored[scored.index.isin(BUILT_IN)]
    sentences = []
    for name in scored.index.difference(built_in.index, sort=False):
        peers = built_in.index[built_in.privilege == scored.privilege[name]]
        if peers.empty:
            continue
        pair = results[results.policy.isin([name, peers[0]])]
        paired = suite_scores(pair, peers[0]).set_index("policy").loc[name]
        verdict = "the seeds do not show which is better"
        if paired.score_high < 1 or paired.score_low > 1:
            verdict = "it is better" if paired.score < 1 else "it is worse"
        sentences.append(
            f"{name} draws {paired.score:.3f} times the power of {peers[0]}, the best built-in policy with "
            f"the same privileges (paired 95% interval {paired.score_low:.3f} to {paired.score_high:.3f}): "
            f"{verdict}."
        )
    return sentences


def readable_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """The scores as text, for the terminal and the report."""
    table = pd.DataFrame({"policy": scores.policy.astype(str), "privilege": privileges(scores)})
    table["score"] = with_interval(scores.score, (scores.score_high - scores.score_low) / 2, ".3f")
    worst = zip(scores.worst_scenario, scores.worst_ratio, strict=True)
    table["worst"] = ["" if pd.isna(ratio) else f"{ratio:.3f} ({name})" for name, ratio in worst]
    for name in scenarios_of(scores):
        table[name] = ["" if pd.isna(ratio) else f"{ratio:.3f}" for ratio in scores[name]]
    return table


def _latex_label(label: str) -> str:
    """A long label breaks after punctuation, and within a word only if it must."""
    if len(label) <= LONG_LABEL:
        return "".join(escaped(label))
    breaks = [sign + (r"\penalty5000{}" if sign.isalnum() else r"\penalty0{}") for sign in escaped(label)]
    return r"\parbox[t]{90pt}{\raggedright " + "".join(breaks) + r"\strut}"


def latex_table(scores: pd.DataFrame) -> str:
    """A `tabular` that needs no package, and fits across both columns of an IEEE page."""
    table = readable_scores(scores)
    heads = [r"\shortstack{" + "".join(escaped(name)).replace("-", r"-\\") + "}" for name in table.columns]
    rows = [
        [_latex_label(label), *("".join(escaped(cell)) for cell in cells)] for label, *cells in table.values
    ]
    lines = [
        r"{\footnotesize\setlength{\tabcolsep}{2pt}%",
        r"\begin{tabular}{llll" + "r" * len(scenarios_of(scores)) + "}",
        r"\hline",
        " & ".join(heads) + r" \\",
        r"\hline",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\hline",
        r"\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"
