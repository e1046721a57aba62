"""`pretrained-live`. Needs no torch."""

from csn_gym._util.files import read_arrays
from csn_gym.agents.networks.per_miss import PerMissAgent
from csn_gym.agents.shipped import WEIGHTS


class PretrainedLive(PerMissAgent):
    """The shipped agent for `CSN-Replace-v0`. It runs on any scenario and size, and needs no extra.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PretrainedLive()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.within_block.all())
        True
    """

    def __init__(self) -> None:
        super().__init__(read_arrays(WEIGHTS / "live.npz", "weights")[1])
