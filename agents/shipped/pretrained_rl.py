"""`pretrained-rl`."""

from csn_gym.agents.loading.weights import load_network
from csn_gym.agents.networks.shared_agent import PlanningAgent
from csn_gym.agents.shipped import WEIGHTS


class PretrainedRL(PlanningAgent):
    """The default agent of `csn-gym train`, trained in random worlds on what its twins were delivered.

    It sees the observation and the env's constants. One set of weights fits any length of a block, and any
    number of files, SBSs and users.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([PretrainedRL()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.hit_rate.mean() > 0.2)  # that of uniform caching
        True
    """

    def __init__(self) -> None:
        super().__init__(load_network(WEIGHTS / "pretrained-rl.npz"))
