"""The shared network with what it needs to look ahead: the world's constants, and the cost of a refill.

It keeps the layers of `ScoreNetwork`. Its model forecasts the requests and says what they would cost. Its
plan lets the SBSs choose in turn, from the caches that they hold. Shapes: n observations, K users, F files,
B SBSs, and C needs of each user.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from csn_gym.agents.networks.constants import Constants
from csn_gym.agents.networks.cover import CONTEXT_WIDTH, Cover, relative_size, zero_linear
from csn_gym.agents.networks.shared import FORECASTS, ScoreNetwork, log_rate
from csn_gym.agents.networks.turns import WHOLE, take_turns
from csn_gym.observation import Views

PAIR_WIDTH = 16
DIAL_GAIN = 0.2  # A dial acts on every logit at once, so it must learn slowly.
PAIR_GAIN = 0.4  # The same for what a pair's layers add to the log of a value or of a horizon.
LEAST_HORIZON = 3.0  # blocks. The network adds this share of its memory to that:
MEMORY_SHARE = 0.8
LOYALTY = 0.4  # added to the log of a held file's value, before any PPO
DEAR_REFILL = 0.2  # links for a block. What the reward adds to the model fades out below this.
SHARPNESS = 3.0, 30.0  # of the SBSs' choices, in the first round and in the last
LOGITS_PER_LEAD = 6.0  # before any training, where a refill is free
INERTIA = 0.2  # Its choice in the last round keeps an SBS from changing sides together with a neighbour.


def _blocks_seen(views: Views) -> Tensor:
    """(n,) the blocks behind the running mean. A user's first request for a file enters with 1 / that."""
    share = torch.where(views.requests > 0, views.running_requests / (views.requests + 1e-9), 1)
    return 1 / share.amin(dim=(1, 2)).clamp(1e-3, 1)


def _moment(views: Views, slots_seen: Tensor) -> Tensor:
    """(n, 4) the evidence so far, how busy and how choosy the users are, and how strong their links."""
    activity = views.running_requests.sum(dim=2).mean(dim=1) + 1e-3
    concentration = views.running_requests.square().sum(dim=2).mean(dim=1) / activity**2
    moment = [
        torch.log(slots_seen / 200) / 2,
        activity.log(),
        torch.log(concentration + 1e-3) + 1.5,
        4 * views.gain.amax(dim=2).mean(dim=1) - 2,
    ]
    return torch.stack(moment, dim=1)


def _world_features(world: Constants) -> Tensor:
    """(n, constants) on scales of about 1."""
    logs = [
        world.n_users / (world.n_sbs * world.n_antennas),
        world.n_files,
        world.n_sbs,
        world.n_antennas,
        world.cache_fraction * world.n_sbs + 0.01,
        world.sinr_target,
        world.link_w + 1e-3,
        world.slots_per_block.sqrt(),
        (world.refill + 0.003).sqrt(),
        (1.03 - world.history_decay).sqrt(),
    ]
    features = [*map(torch.log, logs), world.fetch_by_size, world.users_move]
    features += [torch.log1p(100 * world.channel_error) / 2, world.per_pilot_w.clamp(max=4).sqrt()]
    crowding = world.overflow_cost.log() * torch.exp(1 - world.streams.clamp(min=1))
    features += [world.lone_link.log(), crowding, world.memory_blocks.log() / 2]
    return torch.stack(features, dim=1)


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


class Model(NamedTuple):
    """What the network expects of the next block."""

    requests: Tensor  # (n, K, F, FORECASTS) per slot. The first is the forecast.
    strength: Tensor  # (n, K, C, B) s: an SBS that holds a file meets the share 1 - exp(-s) of a need for it
    need_cost: Tensor  # (n, K, C, F) what an unmet need adds to a request's power, in mean links
    context: Tensor  # (n, CONTEXT_WIDTH)
    clues: Tensor  # the inputs of the context, which the forecast and the dials read


class PlanningNetwork(ScoreNetwork):
    """Gives the logit with which each SBS asks for each whole file.

    Args:
        rounds: In which the SBSs coordinate.
        home: The `Constants` of its training, or their middle. It reads those of a world as differences
            from these, so a constant that never varied in training has no learned effect.
    """

    home: Tensor
    sharpness: Tensor

    def __init__(self, rounds: int, home: Sequence[float], width: int = 24) -> None:
        super().__init__(width=PAIR_WIDTH)
        n_clues = len(home) + 4
        self.register_buffer("home", torch.tensor(home, dtype=torch.float32))
        self.of_world = zero_linear(len(home), CONTEXT_WIDTH)
        self.of_moment = nn.Linear(4, CONTEXT_WIDTH)
        self.likeness = nn.Sequential(nn.Linear(4, width), nn.ReLU(), zero_linear(width, 1))
        deeper = [nn.Linear(width, width), nn.ReLU()]
        self.forecast = nn.Sequential(nn.Linear(6, width), nn.ReLU(), *deeper, zero_linear(width, FORECASTS))
        self.forecast_context = zero_linear(n_clues + 1, width + 1)
        self.pair_context = zero_linear(CONTEXT_WIDTH, PAIR_WIDTH)
        self.patience = zero_linear(PAIR_WIDTH, 1)
        self.dials = zero_linear(n_clues, 3)
        self.cover = Cover()
        self.register_buffer("sharpness", torch.tensor(np.geomspace(*SHARPNESS[::-1], rounds)[::-1].tolist()))

    def unusual(self, constants: Tensor) -> Tensor:
        """(n, constants) how each world differs from its home."""
        home = Constants(*self.home_constants()[:, None])
        return _world_features(Constants(*constants.T)) - _world_features(home)

    def clues(self, unusual: Tensor, moment: Tensor, context: Tensor) -> Tensor:
        return torch.cat([unusual, moment], dim=1)

    def users_clues(self, clues: Tensor, likeness: Tensor) -> Tensor:
        """(n, K, clues). The more users are pooled, the surer is their mean."""
        pooled = -likeness.square().sum(dim=2, keepdim=True).log()
        return torch.cat([clues[:, None].expand(-1, likeness.shape[1], -1), pooled - 1], dim=2)

    def _forecast(self, views: Views, clues: Tensor, slots_seen: Tensor) -> Tensor:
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
        clues = self.users_clues(clues, likeness)
        shift, log_prior = self.forecast_context(clues)[:, :, None].tensor_split([-1], dim=3)
        first, *layers = self.forecast.children()
        correction = first(log_rate(torch.cat([own, alike, everyone], dim=3))) + shift
        for layer in layers:
            correction = layer(correction)
        prior = 0.05 * log_prior.exp() / slots_seen[:, None, None, None]
        return (alike[..., 1:] + prior) * correction.clamp(-6, 6).exp()

    def model(self, views: Views, constants: Tensor) -> Model:
        """From the observations and their worlds' `Constants`."""
        world = Constants(*constants.T)
        slots_seen = _blocks_seen(views) * world.slots_per_block
        unusual = self.unusual(constants)
        moment = _moment(views, slots_seen)
        context = torch.tanh(self.of_world(unusual) + self.of_moment(moment))
        clues = self.clues(unusual, moment, context)
        requests = self._forecast(views, clues, slots_seen)
        strength, need_cost = self.cover(views, world, context, requests[..., 0].detach())
        return Model(requests, strength, need_cost, context, clues)

    def outlook(self, views: Views, world: Constants, bias: Tensor, dial: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks in which a refill must pay back, and what is added to the log of each value."""
        # A forecast lasts about as long as it took to gather, and the caches remember what it forgets.
        horizon = LEAST_HORIZON + MEMORY_SHARE * world.memory_blocks
        stake = (world.refill / DEAR_REFILL).clamp(max=1)
        return horizon, stake * (bias + (LOYALTY + dial) * views.cache.mT)

    def logits(self, views: Views, constants: Tensor, trains_model: bool = True) -> Tensor:
        """(n, B, F), from the same. The reward leaves alone a model that regression has fitted."""
        world = Constants(*constants.T[..., None, None])
        with torch.set_grad_enabled(torch.is_grad_enabled() and trains_model):
            model = self.model(views, constants)
        reach, overlap = self.geometry(views.gain)
        embedded = self.embed(self._inputs(views, model.requests.flatten(2), reach))
        hidden = torch.relu(embedded + self.pair_context(model.context)[:, None, None])
        pairs = self._compared(hidden, overlap)
        log_horizon, dial, log_sureness = DIAL_GAIN * self.dials(model.clues).T[..., None, None]
        bias = (PAIR_GAIN * self.score(pairs)[..., 0]).clamp(-8, 8)
        size = relative_size(views)[:, None]  # (n, 1, F)
        horizon, bias = self.outlook(views, world, bias, dial)
        log_patience = log_horizon + PAIR_GAIN * self.patience(pairs)[..., 0]
        payback_blocks = horizon * log_patience.clamp(-5, 5).exp()
        refill = world.refill * size ** (world.fetch_by_size - 1) / payback_blocks
        caution = 1 + 10 * world.refill.clamp(max=0.5)  # Exploring costs refills too.
        return LOGITS_PER_LEAD * caution * torch.exp(2 * log_sureness) * self.plan(views, model, bias, refill)

    def plan(self, views: Views, model: Model, bias: Tensor, refill: Tensor) -> Tensor:
        """(n, B, F) the log of each file's value over the marginal one, once the SBSs have agreed.

        `bias` is added to the log of a value. `refill` is in mean links per slot and unit of storage.
        """
        cache = views.cache.mT
        size = relative_size(views)
        demand = (model.requests[:, :, None, :, 0] * model.need_cost).flatten(1, 2) / size[:, None]
        strength = model.strength.flatten(1, 2)
        room = views.cache_fraction * size.shape[1]
        cover = -torch.expm1(-strength)
        held = torch.lerp(views.cache_fraction[..., None], cache, 0.5).contiguous()
        given = demand, cover, bias.exp(), refill, cache, size, room, self.sharpness
        arrays = [np.array(each.numpy(force=True), np.float32, order="C") for each in given]
        take_turns(held.numpy(), *arrays)

        uncovered = demand * torch.exp(-strength @ held.round())  # (n, K C, F)
        meets = torch.where(held > 0.5, torch.expm1(strength).mT @ uncovered, cover.mT @ uncovered)
        fetched = torch.log(meets + 1e-12) + bias
        log_refill = torch.log(refill + 1e-20)
        kept = torch.logaddexp(fetched, log_refill)  # To keep a file also saves its refill.
        margin = _margin(kept, fetched, cache * size[:, None], size[:, None], room[..., None])
        lead = torch.where(cache > WHOLE, kept, fetched) - margin + INERTIA * (held - 0.5)
        return self.affordable(lead, fetched - log_refill, cache)

    def affordable(self, lead: Tensor, log_payback: Tensor, cache: Tensor) -> Tensor:
        """A small file's refill can cost more than it saves, although it beats the marginal large one."""
        at_a_loss = (cache <= WHOLE) & (log_payback < 0)
        return torch.where(at_a_loss, torch.minimum(lead, log_payback), lead)

    def forward(self, views: Views, geometry: object = None) -> Tensor:
        """(n, B, F) in its home world."""
        return self.logits(views, self.home_constants().expand(len(views.gain), -1))

    def home_constants(self) -> Tensor:
        return self.home


def with_noise(logits: Tensor) -> Tensor:
    """Each is then positive with the chance that its sigmoid gives."""
    return logits + torch.logit(torch.rand_like(logits), eps=1e-7)
