"""The narrow planning network, which stored runs and weights hold. No new run trains one."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from csn_gym.agents.networks.constants import Constants
from csn_gym.agents.networks.cover import CONTEXT_WIDTH, Cover, relative_size, zero_linear
from csn_gym.agents.networks.shared import FORECASTS
from csn_gym.agents.networks.shared_planning import PlanningNetwork
from csn_gym.observation import Views

N_CONSTANTS = 12  # It reads only the first.
WIDTH = 12
HORIZON = 12.0  # blocks


class _NarrowCover(Cover):
    def __init__(self) -> None:
        super().__init__(n_needs=3, width=24, n_inputs=6)
        del self.again, self.of_file

    def links(self, gain: Tensor, features: Tensor, world: Constants) -> Tensor:
        return super().links(gain, features, world)[..., :-1]

    def comparisons(self) -> list[nn.Linear]:
        return [self.compare]

    def of_files(self, users: Tensor, log_size: Tensor, rates: Tensor, world: Constants) -> Tensor:
        return torch.zeros(())


class _NarrowNetwork(PlanningNetwork):
    def __init__(self, rounds: int, home: Sequence[float]) -> None:
        super().__init__(rounds, home, WIDTH)
        self.forecast = nn.Sequential(nn.Linear(6, WIDTH), nn.ReLU(), zero_linear(WIDTH, FORECASTS))
        self.forecast_context = zero_linear(CONTEXT_WIDTH, WIDTH + 1)
        self.dials = zero_linear(CONTEXT_WIDTH, 3)
        self.cover = _NarrowCover()

    def home_constants(self) -> Tensor:
        return nn.functional.pad(self.home, (0, len(Constants._fields) - N_CONSTANTS), value=1.0)

    def unusual(self, constants: Tensor) -> Tensor:
        return super().unusual(constants)[:, :N_CONSTANTS]

    def clues(self, unusual: Tensor, moment: Tensor, context: Tensor) -> Tensor:
        return context

    def users_clues(self, clues: Tensor, likeness: Tensor) -> Tensor:
        return clues[:, None]

    def outlook(self, views: Views, world: Constants, bias: Tensor, dial: Tensor) -> tuple[Tensor, Tensor]:
        return torch.tensor(HORIZON), bias + dial * world.fetch_by_size * relative_size(views)[:, None].log()

    def logits(self, views: Views, constants: Tensor, trains_model: bool = True) -> Tensor:
        return super().logits(views, constants)

    def affordable(self, lead: Tensor, log_payback: Tensor, cache: Tensor) -> Tensor:
        return lead


def planning_network(rounds: int, home: Sequence[float]) -> PlanningNetwork:
    """The network that reads as many constants as `home` holds."""
    return _NarrowNetwork(rounds, home) if len(home) == N_CONSTANTS else PlanningNetwork(rounds, home)
