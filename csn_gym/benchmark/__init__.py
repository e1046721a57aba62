"""Compare policies on identical blocks: `run` gives a data frame, `summarize` its intervals."""

from csn_gym.benchmark.runner import PolicyError, run
from csn_gym.benchmark.runs import Runs
from csn_gym.benchmark.suite_table import suite_scores
from csn_gym.benchmark.summary import summarize
from csn_gym.scoring.wrapped import Wrapped

__all__ = ["PolicyError", "Runs", "Wrapped", "run", "suite_scores", "summarize"]
