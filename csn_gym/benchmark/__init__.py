"""Compare policies on identical blocks: `run` gives a data frame, `summarize` its intervals."""

from csn_gym.benchmark.runner import PolicyError, run
from csn_gym.benchmark.summary import summarize

__all__ = ["PolicyError", "run", "summarize"]
