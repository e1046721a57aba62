"""`oracle`: `priced` with the true popularity."""

from csn_gym._util.aliases import Array
from csn_gym.baselines.priced import Priced


class Oracle(Priced):
    """Knows each user's request probabilities in the coming block, but not the requests.

    Example:
        >>> from csn_gym.benchmark import run
        >>> results = run([Oracle()], [0], settings={"slots_per_block": 5}, progress=False)
        >>> bool(results.sees_future.all())
        True
    """

    sees_future = True

    def _expected_requests(self) -> Array:
        return self.env.peek_next_block().true_rates()
