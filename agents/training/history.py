"""What the validations of a run have found. It is kept in run.json, and drawn as the curve."""

from dataclasses import dataclass, field

from csn_gym.agents.training.validation import Score
from csn_gym.plotting.comparison import MOST_OUTAGE


def watts_in_words(power_w: float, outage_rate: float) -> str:
    """Unserved requests draw no power, so much outage stands beside the watts."""
    return f"{power_w:.2f} W" + (f" ({outage_rate:.1%} outage)" if outage_rate > MOST_OUTAGE else "")


@dataclass
class History:
    """Watts on the validation seeds."""

    baselines: dict[str, float]
    outage_rates: dict[str, float] = field(default_factory=dict)  # of the baselines, and of the best "agent"
    curve: list[list[float]] = field(default_factory=list)  # [steps, watts] of each validation
    merit: float | None = None  # of the best agent
    power_w: float = 0.0  # of the same
    finished: bool = False  # whether a loop has returned, or reached its steps

    @property
    def steps(self) -> int:
        """Those of the last validation, or -1."""
        return int(self.curve[-1][0]) if self.curve else -1

    def add(self, steps: int, score: Score) -> bool:
        """Whether it is the best so far."""
        self.curve.append([steps, score.power_w])
        is_best = self.merit is None or score.merit > self.merit
        if is_best:
            self.merit = score.merit
            self.power_w = score.power_w
            self.outage_rates["agent"] = score.outage_rate
        return is_best

    def in_words(self) -> str:
        """The best agent beside the baselines."""
        watts = {"agent": self.power_w, **self.baselines}
        return ", ".join(
            f"{name} {watts_in_words(watts[name], self.outage_rates.get(name, 0))}" for name in watts
        )
