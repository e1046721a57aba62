"""The shared network with what it needs to look ahead: the world's constants, and the cost of a refill.

It keeps the layers of `ScoreNetwork`. Its forecast also weighs how many requests have been seen, and its
SBSs coordinate from the caches that they hold. Shapes: n observations, K users, F files, B SBSs.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from csn_gym._util.aliases import Array
from csn_gym.agents.networks.constants import Constants
from csn_gym.agents.networks.shared import COVERS, FORECASTS, ScoreNetwork, gain_features, log_rate
from csn_gym.agents.networks.turns import WHOLE, take_turns
from csn_gym.model.storage import Storage
from csn_gym.observation import Views

PAIR_WIDTH = 16
CONTEXT_WIDTH = 24  # features of the world and its moment
LINK_WIDTH = 24  # features of a (user, SBS) pair
NATS_PER_GAIN = 11.5  # in the observation's unit of 50 dB
DIAL_GAIN = 0.2  # A dial acts on every logit at once, so it must learn slowly.
PAIR_GAIN = 0.4  # The same for what a pair's layers add to the log of a value or of a horizon.
FIRST_HORIZON = 12.0  # blocks, before any training
SHARPNESS = 3.0, 30.0  # of the SBSs' choices, in the first round and in the last
LOGITS_PER_LEAD = 6.0  # before any training, where a refill is free
INERTIA = 0.2  # Its choice in the last round keeps an SBS from changing sides together with a neighbour.


def _zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _blocks_seen(views: Views) -> Tensor:
    """(n,) the blocks behind the running mean. A user's first request for a file enters with 1 / that."""
    share = torch.where(views.requests > 0, views.running_requests / (views.requests + 1e-9), 1)
    return 1 / share.amin(dim=(1, 2)).clamp(1e-3, 1)


def _margin(kept: Tensor, fetched: Tensor, held_room: Tensor, size: Tensor, room: Tensor) -> Tensor:
    """(n, B, 1) the value halfway between the last part of a file that fits and the first that does not.

    The part that an SBS holds takes `held_room` and has the value `kept`. The rest has the value `fetched`.
    """
    rooms = torch.cat([held_room, size - held_room], dim=2).numpy()
    values = torch.cat([kept, fetched], dim=2)
    order = np.argsort(np.where(rooms > 1e-5, -values.numpy(force=True), np.inf))  # Quicker than torch's.
    filled = np.take_along_axis(rooms, order, 2).cumsum(2)
    last = (filled[..., :-2] < room.numpy() - 1e-3).sum(2, keepdims=True)
    neighbours = np.take_along_axis(order, last + np.arange(2), 2)
    return values.gather(2, torch.from_numpy(neighbours)).mean(dim=2, keepdim=True)


class Cover(nn.Module):
    """How well each SBS can serve each user in place of the others, and what a miss costs the user."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(6, LINK_WIDTH)
        self.of_context = nn.Linear(CONTEXT_WIDTH, LINK_WIDTH, bias=False)
        self.compare = nn.Linear(3 * LINK_WIDTH, LINK_WIDTH)
        self.output = _zero_linear(LINK_WIDTH, 2 * COVERS)
        self.output.bias.data[:COVERS] = torch.linspace(-1.3, 0.7, COVERS)  # The covers must differ to learn.

    def forward(self, gain: Tensor, world: Constants, context: Tensor) -> tuple[Tensor, Tensor]:
        """The strengths s (n, K * COVERS, B) and the needs' weights. An SBS meets 1 - exp(-s) of a need."""
        features = gain_features(gain)
        lag = features[..., 2:3]
        share = features[..., 3:4]
        links_per_beam = torch.log(world.sinr_target / (world.n_antennas * world.link_w + 1e-9))
        beam_cost = (links_per_beam[:, None, None] - NATS_PER_GAIN * gain).clamp(-10, 6) / 3
        embedded = self.embed(torch.cat([features.clamp(-6, 6), beam_cost[..., None]], dim=3))
        hidden = torch.relu(embedded + self.of_context(context)[:, None, None])
        of_user = (hidden * share).sum(dim=2, keepdim=True).expand_as(hidden)
        of_sbs = ((hidden * share).sum(1, True) / (share.sum(1, True) + 1)).expand_as(hidden)
        hidden = hidden + torch.relu(self.compare(torch.cat([hidden, of_user, of_sbs], dim=3)))
        raw_strength, raw_weight = self.output(hidden).chunk(2, dim=3)
        strength = nn.functional.softplus(raw_strength + 0.5 * lag + 2).clamp(max=6).mT.flatten(1, 2)
        weight = torch.exp((raw_weight * share).sum(dim=2).clamp(-4, 4)).flatten(1)[..., None] / COVERS
        return strength, weight


class PlanningNetwork(ScoreNetwork):
    """Gives the logit with which each SBS asks for each whole file.

    Args:
        rounds: In which the SBSs coordinate.
        home: The `Constants` of its training, or their middle. It reads those of a world as differences
            from these, so a constant that never varied in training has no learned effect.
    """

    home: Tensor
    sharpness: Tensor

    def __init__(self, rounds: int, home: Sequence[float]) -> None:
        super().__init__(width=PAIR_WIDTH)
        self.register_buffer("home", torch.tensor(home, dtype=torch.float32))
        self.of_world = _zero_linear(len(home), CONTEXT_WIDTH)
        self.of_moment = nn.Linear(4, CONTEXT_WIDTH)
        self.likeness = nn.Sequential(nn.Linear(4, 12), nn.ReLU(), _zero_linear(12, 1))
        self.forecast = nn.Sequential(nn.Linear(6, 12), nn.ReLU(), _zero_linear(12, FORECASTS))
        self.forecast_context = _zero_linear(CONTEXT_WIDTH, 12 + 1)
        self.pair_context = _zero_linear(CONTEXT_WIDTH, PAIR_WIDTH)
        self.patience = _zero_linear(PAIR_WIDTH, 1)
        self.dials = _zero_linear(CONTEXT_WIDTH, 3)
        self.cover = Cover()
        self.register_buffer("sharpness", torch.tensor(np.geomspace(*SHARPNESS[::-1], rounds)[::-1].tolist()))

    def _context(self, views: Views, world: Constants, slots_seen: Tensor) -> Tensor:
        """(n, CONTEXT_WIDTH)."""
        activity = views.running_requests.sum(dim=2).mean(dim=1) + 1e-3
        concentration = views.running_requests.square().sum(dim=2).mean(dim=1) / activity**2
        moment = [
            torch.log(slots_seen / 200) / 2,
            activity.log(),
            torch.log(concentration + 1e-3) + 1.5,
            4 * views.gain.amax(dim=2).mean(dim=1) - 2,
        ]
        unusual = world.features() - Constants(*self.home[:, None]).features()
        return torch.tanh(self.of_world(unusual) + self.of_moment(torch.stack(moment, dim=1)))

    def _forecast(self, views: Views, context: Tensor, slots_seen: Tensor) -> Tensor:
        """(n, K, F, FORECASTS) requests per slot. Few slots leave more room for files not yet requested."""
        roots = nn.functional.normalize(views.running_requests.sqrt(), dim=2)
        cosine = roots @ roots.mT  # (n, K, K)
        itself = torch.eye(cosine.shape[1]).expand_as(cosine)
        nearest = (cosine * (1 - itself)).amax(dim=2, keepdim=True)
        lag = (cosine - nearest).clamp(max=0)
        evidence = torch.log(slots_seen / 200)[:, None, None].expand_as(cosine) / 2
        learned = self.likeness(torch.stack([4 * cosine - 2, 6 * lag, itself, evidence], dim=3))[..., 0]
        likeness = torch.softmax(12 * lag + 3 * learned, dim=2)
        own = torch.stack([views.requests, views.running_requests], dim=3)  # (n, K, F, 2)
        alike = (likeness @ own.flatten(2)).view_as(own)
        everyone = own.mean(dim=1, keepdim=True).expand_as(own)
        shift, log_prior = self.forecast_context(context)[:, None, None].split([12, 1], dim=3)
        first, relu, last = self.forecast.children()
        correction = last(relu(first(log_rate(torch.cat([own, alike, everyone], dim=3))) + shift))
        prior = 0.05 * log_prior.exp() / slots_seen[:, None, None, None]
        return (alike[..., 1:] + prior) * correction.clamp(-6, 6).exp()

    def logits(self, views: Views, constants: Tensor) -> Tensor:
        """(n, B, F), from (n, 12) `Constants`."""
        world = Constants(*constants.T)
        slots_seen = _blocks_seen(views) * world.slots_per_block
        context = self._context(views, world, slots_seen)
        requests = self._forecast(views, context, slots_seen)
        reach, overlap = self.geometry(views.gain)
        embedded = self.embed(self._inputs(views, requests.flatten(2), reach))
        pairs = self._compared(torch.relu(embedded + self.pair_context(context)[:, None, None]), overlap)
        log_horizon, size_effect, log_sureness = DIAL_GAIN * self.dials(context).T[..., None, None]

        size = (views.file_size / views.file_size.mean(dim=1, keepdim=True))[:, None]  # (n, 1, F)
        by_size = world.fetch_by_size[:, None, None]
        strength, weight = self.cover(views.gain, world, context)
        demand = requests[..., 0] * size ** (by_size * (1 + size_effect) - 1)  # per unit of storage
        log_patience = log_horizon + PAIR_GAIN * self.patience(pairs)[..., 0]
        horizon = FIRST_HORIZON * log_patience.clamp(-5, 5).exp()  # blocks over which a refill pays back
        refill = world.refill[:, None, None] * size ** (by_size - 1) / horizon
        bias = (PAIR_GAIN * self.score(pairs)[..., 0]).clamp(-8, 8)
        lead = self._choose(views, weight * demand.repeat_interleave(COVERS, dim=1), strength, bias, refill)
        caution = 1 + 10 * world.refill[:, None, None].clamp(max=0.5)  # Exploring costs refills too.
        return LOGITS_PER_LEAD * caution * torch.exp(2 * log_sureness) * lead

    def _choose(self, views: Views, demand: Tensor, strength: Tensor, bias: Tensor, refill: Tensor) -> Tensor:
        """(n, B, F) the log of each file's value over the marginal one, once the SBSs have agreed."""
        cache = views.cache.mT
        size = views.file_size / views.file_size.mean(dim=1, keepdim=True)
        room = views.cache_fraction * size.shape[1]
        cover = -torch.expm1(-strength)
        held = torch.lerp(views.cache_fraction[..., None], cache, 0.5).contiguous()
        given = demand, cover, bias.exp(), refill, cache, size, room, self.sharpness
        arrays = [np.array(each.numpy(force=True), np.float32, order="C") for each in given]
        take_turns(held.numpy(), *arrays)

        uncovered = demand * torch.exp(-strength @ held.round())  # (n, K * COVERS, F)
        meets = torch.where(held > 0.5, torch.expm1(strength).mT @ uncovered, cover.mT @ uncovered)
        fetched = torch.log(meets + 1e-12) + bias
        kept = torch.logaddexp(fetched, torch.log(refill + 1e-20))  # To keep a file also saves its refill.
        margin = _margin(kept, fetched, cache * size[:, None], size[:, None], room[..., None])
        lead = torch.where(cache > WHOLE, kept, fetched) - margin
        return lead + INERTIA * (held - 0.5)

    def forward(self, views: Views, geometry: object = None) -> Tensor:
        """(n, B, F) in its home world."""
        return self.logits(views, self.home.expand(len(views.gain), -1))


def with_noise(logits: Tensor) -> Tensor:
    """Each is then positive with the chance that its sigmoid gives."""
    return logits + torch.logit(torch.rand_like(logits), eps=1e-7)


def chosen_cache(logits: Array, storage: Storage, cache: Array, update_cost: float) -> Array:
    """(F, B) each SBS's files by falling logit. Where a refill costs power, only a positive logit fetches."""
    most = np.where((logits > 0) | (not update_cost), 1.0, cache)
    return storage.fill(np.argsort(-logits, axis=0, kind="stable"), most)
