"""`pretrained`."""

from csn_gym.agents.loading.weights import load_network
from csn_gym.agents.networks.price_corrections import CorrectedPriced
from csn_gym.agents.shipped import WEIGHTS


class Pretrained(CorrectedPriced):
    """The shipped agent. One set of weights serves any number of files, SBSs and users.

    It forecasts the requests, corrects the prices that `priced` measures, and places the files as
    `priced` does.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([Pretrained()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self) -> None:
        super().__init__(load_network(WEIGHTS / "pretrained.npz"))
