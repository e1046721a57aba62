"""`gac`: the paper's genie-aided caching."""

from csn_gym.baselines.optimizer import AlternatingOptimizer
from csn_gym.model.block import Block


class GenieAided(AlternatingOptimizer):
    """Algorithm 2 on the block to come. It is a local method, so not a true lower bound.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([GenieAided()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.sees_future.all())
        True
    """

    sees_future = True

    def _slots_to_fit(self) -> list[tuple[Block, int]]:
        return [(self.env.peek_next_block(), 0)]
