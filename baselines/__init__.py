"""Caching policies to compare with. `BASELINES` maps their names to their classes.

Example:
    >>> BASELINES["lru"] is LRU
    True
"""

from csn_gym.baselines.belady import Belady
from csn_gym.baselines.femto import FemtoCaching
from csn_gym.baselines.fifo import FIFO
from csn_gym.baselines.ftpl import FollowThePerturbedLeader
from csn_gym.baselines.gac import GenieAided
from csn_gym.baselines.lfu import LFU
from csn_gym.baselines.lru import LRU, LRUFromEmpty
from csn_gym.baselines.none import NoCache
from csn_gym.baselines.oga import OnlineGradientAscent
from csn_gym.baselines.optimizer import AlternatingOptimizer
from csn_gym.baselines.optimizer_periodic import PeriodicOptimizer
from csn_gym.baselines.oracle import Oracle
from csn_gym.baselines.popular import MostPopular
from csn_gym.baselines.priced import Priced
from csn_gym.baselines.priced_live import PricedLive
from csn_gym.baselines.random_files import RandomFiles
from csn_gym.baselines.sieve import SIEVE
from csn_gym.baselines.uc import UniformCaching
from csn_gym.policy import Policy

BASELINES: dict[str, type[Policy]] = {
    "none": NoCache,
    "random": RandomFiles,
    "uc": UniformCaching,
    "lru": LRU,
    "lfu": LFU,
    "popular": MostPopular,
    "oga": OnlineGradientAscent,
    "optimizer": AlternatingOptimizer,
    "optimizer-periodic": PeriodicOptimizer,
    "priced": Priced,
    "gac": GenieAided,
    "lru-empty": LRUFromEmpty,
    "fifo": FIFO,
    "ftpl": FollowThePerturbedLeader,
    "priced-live": PricedLive,
    "oracle": Oracle,
    "belady": Belady,
    "femto": FemtoCaching,
    "sieve": SIEVE,
}

__all__ = [
    "BASELINES",
    "FIFO",
    "LFU",
    "LRU",
    "SIEVE",
    "AlternatingOptimizer",
    "Belady",
    "FemtoCaching",
    "FollowThePerturbedLeader",
    "GenieAided",
    "MostPopular",
    "NoCache",
    "OnlineGradientAscent",
    "Oracle",
    "PeriodicOptimizer",
    "Priced",
    "PricedLive",
    "RandomFiles",
    "UniformCaching",
]
