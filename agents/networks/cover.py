"""What a request costs, given the SBSs that hold its file.

A user has C needs. Each SBS that holds the file meets a share of each need, and what is left unmet costs
power. Shapes: n observations, K users, F files, B SBSs.
"""

import torch
from torch import Tensor, nn

from csn_gym.agents.networks.constants import Constants
from csn_gym.agents.networks.shared import gain_features
from csn_gym.observation import Views

CONTEXT_WIDTH = 24  # features of the world and its moment
NATS_PER_GAIN = 11.5  # in the observation's unit of 50 dB


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def relative_size(views: Views) -> Tensor:
    """(n, F) in units of the mean file."""
    return views.file_size / views.file_size.mean(dim=1, keepdim=True)


class Cover(nn.Module):
    """How well each SBS can serve each user in place of the others, and what a miss costs the user."""

    def __init__(self, n_needs: int = 4, width: int = 40, n_inputs: int = 7) -> None:
        super().__init__()
        self.n_needs = n_needs
        self.embed = nn.Linear(n_inputs, width)
        self.of_context = nn.Linear(CONTEXT_WIDTH, width, bias=False)
        self.compare = nn.Linear(3 * width, width)
        self.output = zero_linear(width, 2 * n_needs)
        # The needs must differ to learn.
        self.output.bias.data[:n_needs] = torch.linspace(-1.3, 0.7, n_needs)
        self.again = nn.Linear(3 * width, width)
        self.of_file = zero_linear(width, 4 * n_needs)

    def links(self, gain: Tensor, features: Tensor, world: Constants) -> Tensor:
        """(n, K, B, inputs) with the cost of a beam relative to that of a link, and the channel's error."""
        links_per_beam = torch.log(world.sinr_target / (world.n_antennas * world.link_w + 1e-9))
        beam = (links_per_beam[:, None, None] - NATS_PER_GAIN * gain).clamp(-10, 6) / 3
        per_snr = world.per_pilot_w[:, None, None] * torch.exp(-NATS_PER_GAIN * gain)
        error = world.channel_error[:, None, None] + per_snr / (1 + per_snr)
        columns = torch.stack([beam, torch.log1p(100 * error) / 2], dim=3)
        return torch.cat([features.clamp(-6, 6), columns], dim=3)

    def comparisons(self) -> list[nn.Linear]:
        return [self.compare, self.again]

    def of_files(self, users: Tensor, log_size: Tensor, rates: Tensor, world: Constants) -> Tensor:
        """(n, K, C, F) the log of a factor on each need's cost, from the (n, K, width) `users`."""
        # The users of a popular file share its links, and a beam's watts do not grow with the size.
        crowd = torch.log1p(rates.sum(dim=1))
        excess_size = nn.functional.softplus(log_size) - 0.7
        files = torch.stack([crowd, crowd.sqrt(), log_size, excess_size], dim=1)
        effects = self.of_file(users).unflatten(2, (self.n_needs, -1))
        return (effects @ files[:, None]).clamp(-6, 6) + world.lone_link.log()[:, None, None, None]

    def forward(
        self, views: Views, world: Constants, context: Tensor, rates: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `strength` and the `need_cost` of a `Model`, at the (n, K, F) forecast `rates`."""
        features = gain_features(views.gain)
        lag = features[..., 2:3]
        share = features[..., 3:4]
        embedded = self.embed(self.links(views.gain, features, world))
        hidden = torch.relu(embedded + self.of_context(context)[:, None, None])
        for compare in self.comparisons():
            of_user = (hidden * share).sum(dim=2, keepdim=True).expand_as(hidden)
            of_sbs = ((hidden * share).sum(1, True) / (share.sum(1, True) + 1)).expand_as(hidden)
            hidden = hidden + torch.relu(compare(torch.cat([hidden, of_user, of_sbs], dim=3)))
        raw_strength, raw_weight = self.output(hidden).chunk(2, dim=3)
        strength = nn.functional.softplus(raw_strength + 0.5 * lag + 2).clamp(max=6).mT
        log_size = relative_size(views).log() * world.fetch_by_size[:, None]
        log_cost = (raw_weight * share).sum(dim=2).clamp(-4, 4)[..., None] + log_size[:, None, None]
        log_cost = log_cost + self.of_files((hidden * share).sum(dim=2), log_size, rates, world)
        return strength, log_cost.exp() / self.n_needs
