"""The agents that come with csn-gym: their classes, their weights, and the scripts that make those."""

from pathlib import Path

WEIGHTS = Path(__file__).parent
