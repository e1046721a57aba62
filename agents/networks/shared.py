"""A network that scores every (file, SBS) pair with one set of weights.

Files, SBSs and users meet only through sums, so reordering them reorders the scores, and the same
weights run on any number of each. Shapes: n observations, K users, F files, B SBSs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from csn_gym._util.aliases import Array
from csn_gym.observation import Views

WIDTH = 32  # features of a (file, SBS) pair
FORECASTS = 2  # of each user's requests
REACHES = 4  # senses in which a user depends on an SBS
COVERS = 3  # senses in which an SBS covers a user


class Geometry(NamedTuple):
    reach: Tensor  # (n, B * REACHES, K) how much each user depends on each SBS, in several senses
    overlap: Tensor  # (n, B, B) how far two SBSs serve the same users


def log_rate(rate: Tensor) -> Tensor:
    """Spread out the rare requests: they decide what just fits in a cache."""
    return torch.log(rate + 1e-3).mul(0.5).add_(2.3)


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def gain_features(gain: Tensor) -> Tensor:
    """(n, K, B, 5). Entry 2 is how far the SBS lags behind the user's best."""
    share = torch.softmax(11.5 * gain, dim=2)  # of the received power
    best = gain.amax(dim=2, keepdim=True)
    stronger = torch.sigmoid(25 * (gain[:, :, None] - gain[..., None]))  # (n, K, B, B)
    rank = stronger.sum(dim=3).log()
    return torch.stack([4 * gain - 1, (4 * best - 1).expand_as(gain), 5 * (gain - best), share, rank], 3)


def _margin(value: Tensor, size: Tensor, room: Tensor) -> Tensor:
    """(n, B, 1) the value halfway between the last file that fits each SBS and the first that does not."""
    ranked, order = value.sort(dim=2, descending=True)
    filled = size.gather(2, order).cumsum(2)
    last = (filled[..., :-1] < room - 1e-4).sum(2, True)
    following = (last + 1).clamp(max=size.shape[2] - 1)
    return (ranked.gather(2, last) + ranked.gather(2, following)) / 2


class Coordination(nn.Module):
    """Rounds in which each SBS discounts the requests that its neighbours are about to cover.

    A user goes uncovered with a chance that falls, by a learned factor, with each SBS that holds the
    file. Where several SBSs reach each user, this lets them agree to hold different files.
    """

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.cover = _perceptron(5, 24, COVERS)
        self.weight = _perceptron(5, 12, COVERS)
        self.sharpness = nn.Parameter(torch.linspace(0.5, 1.6, rounds))  # its log
        self.step = nn.Parameter(torch.full((rounds,), -0.7))  # its logit

    def _cover(self, gain: Tensor) -> tuple[Tensor, Tensor]:
        """s (n, K * COVERS, B), and what each SBS adds to a user's cover (n, 2 B, K * COVERS).

        A user goes uncovered with the chance exp(-s . held). An SBS that does not hold the file yet
        would lower that by the share 1 - exp(-s), and one that does has lowered it by exp(s) - 1 times.
        """
        features = gain_features(gain)
        lag = features[..., 2:3]
        strength = nn.functional.softplus(self.cover(features) + 0.5 * lag + 2).clamp(max=6)
        strength = strength.transpose(2, 3).flatten(1, 2)
        weight = torch.exp(self.weight(features).mean(dim=2, keepdim=True).clamp(-4, 4))
        weight = weight.transpose(2, 3).flatten(1, 2)  # (n, K * COVERS, 1) what a miss costs the user
        adds = torch.cat([weight * -torch.expm1(-strength), weight * torch.expm1(strength)], dim=2)
        return strength, adds.mT

    def forward(self, scores: Tensor, requests: Tensor, views: Views) -> Tensor:
        """From (n, B, F) scores, which act as a bias, and (n, K, F) forecast requests."""
        strength, adds = self._cover(views.gain)
        requests = requests.repeat_interleave(COVERS, dim=1) / views.file_size[:, None]
        size = views.file_size[:, None].expand_as(scores)
        room = views.cache_fraction[..., None] * size.sum(2, True)
        held = views.cache_fraction[..., None].expand_as(scores)
        logits = scores
        for sharpness, step in zip(self.sharpness.exp(), self.step.sigmoid(), strict=True):
            uncovered = requests * torch.exp(-strength @ held)  # (n, K * COVERS, F)
            if_not_held, if_held = torch.log(adds @ uncovered + 1e-12).chunk(2, dim=1)
            value = torch.lerp(if_not_held, if_held, held) + 0.1 * scores
            logits = sharpness * (value - _margin(value, size, room))
            held = torch.lerp(held, torch.sigmoid(logits), step)
        # Its own choice so far keeps an SBS from changing sides together with a neighbour.
        return 0.5 * logits + 4 * (held - 0.5)


class ScoreNetwork(nn.Module):
    """Forecasts each user's requests, shares them among the SBSs by gain, and compares the SBSs.

    Untrained, it gives every pair the same score, which is uniform caching. With `rounds`, the SBSs
    then coordinate their choices.
    """

    def __init__(self, rounds: int = 0, width: int = WIDTH) -> None:
        super().__init__()
        self.forecast = _perceptron(6, 12, FORECASTS)
        self.reach = _perceptron(5, 24, REACHES + 2)
        self.embed = nn.Linear(FORECASTS * REACHES + 5, width)
        self.message = nn.Linear(width, 8)
        self.own = nn.Linear(width, width)
        self.neighbours = nn.Linear(16, width, bias=False)
        self.of_file = nn.Linear(width, width, bias=False)
        self.of_sbs = nn.Linear(width, width, bias=False)
        self.score = nn.Linear(width, 1, bias=False)
        nn.init.zeros_(self.score.weight)
        self.coordination = Coordination(rounds) if rounds else None

    def _requests(self, views: Views) -> Tensor:
        """(n, K, F * FORECASTS), from each user's own requests, like-minded users' and everyone's."""
        roots = views.running_requests.sqrt()
        roots = roots / (roots.norm(dim=2, keepdim=True) + 1e-9)
        likeness = torch.softmax(12 * roots @ roots.mT, dim=2)  # (n, K, K)
        own = torch.stack([views.requests, views.running_requests], dim=3)  # (n, K, F, 2)
        alike = (likeness @ own.flatten(2)).view_as(own)
        everyone = own.mean(dim=1, keepdim=True).expand_as(own)
        logs = log_rate(torch.cat([own, alike, everyone], dim=3))
        log_alike = 2 * logs[..., 2:4] - 4.6  # It undoes the scale of `log_rate`.
        return torch.exp((self.forecast(logs) + log_alike).clamp(max=2)).flatten(2)

    def geometry(self, gain: Tensor) -> Geometry:
        """The part of the work that depends on the gains alone."""
        features = gain_features(gain)
        reaches = torch.sigmoid(self.reach(features) + features[..., 2:3])  # (n, K, B, REACHES + 2)
        overlap = reaches[..., -2].mT @ reaches[..., -1]
        return Geometry(reaches[..., :REACHES].flatten(2).mT, overlap / (overlap.sum(2, True) + 1e-6))

    def _inputs(self, views: Views, requests: Tensor, reach: Tensor) -> Tensor:
        """(n, B, F, FORECASTS * REACHES + 5): demand and link use per size, and what is held."""
        n, n_files, n_sbs = views.cache.shape
        demand = reach @ requests
        demand = demand.view(n, n_sbs, REACHES, n_files, FORECASTS).transpose(2, 3).flatten(3)
        use = torch.stack([views.link_use.mT, views.running_link_use.mT], dim=3)
        size = views.file_size / views.file_size.mean(dim=1, keepdim=True)
        rates = torch.cat([demand, use], 3) / size[:, None, :, None]
        storage = views.cache_fraction[:, :, None].expand(-1, -1, n_files)
        held_anywhere = views.cache.mean(2)[:, None].expand_as(storage)
        state = torch.stack([views.cache.mT, storage, held_anywhere], 3)
        return torch.cat([log_rate(rates), state], 3)

    def features(self, views: Views, geometry: Geometry | None = None) -> Tensor:
        """(n, B, F, WIDTH)."""
        reach, overlap = geometry or self.geometry(views.gain)
        embedded = self.embed(self._inputs(views, self._requests(views), reach))
        return self._compared(torch.relu(embedded), overlap)

    def _compared(self, hidden: Tensor, overlap: Tensor) -> Tensor:
        """(n, B, F, WIDTH) each pair's features, after it has seen those of its file and its SBS."""
        # SBSs that serve the same users hear from one another about each file.
        message = self.message(hidden)
        heard = (overlap @ message.flatten(2)).view_as(message)
        from_neighbours = self.neighbours(torch.cat([heard, heard * message], dim=3))
        from_file = self.of_file(hidden.mean(1, keepdim=True))
        from_sbs = self.of_sbs(hidden.mean(2, keepdim=True))
        return torch.relu(self.own(hidden) + from_neighbours + from_file + from_sbs)

    def scores(self, features: Tensor, views: Views) -> Tensor:
        """(n, B, F)."""
        scores = 4 * self.score(features)[..., 0]
        if self.coordination is None:
            return scores
        return self.coordination(scores, self._requests(views)[..., ::FORECASTS], views)

    def forward(self, views: Views, geometry: Geometry | None = None) -> Tensor:
        return self.scores(self.features(views, geometry), views)


def cache_logits(scores: Tensor, views: Views) -> Tensor:
    """(n, F * B) the scores, shifted in each SBS so that their sigmoids just fill its storage."""
    weight = (views.file_size / views.file_size.sum(dim=1, keepdim=True))[:, None]
    fraction = views.cache_fraction.clamp(1e-4, 1 - 1e-4)[..., None]
    with torch.no_grad():  # Bisect for the level at which sum(weight * sigmoid(scores - level)) = fraction.
        low = scores.amin(dim=2, keepdim=True) - torch.logit(fraction)
        span = scores.amax(dim=2, keepdim=True) - torch.logit(fraction) - low
        for _ in range(12):
            span = span / 2
            filled = (torch.sigmoid(scores - low - span) * weight).sum(2, True)
            low = low + span * (filled > fraction)
    # A last Newton step refines the level, and carries its gradient.
    held = torch.sigmoid(scores - low)
    slope = (held * (1 - held) * weight).sum(2, True).detach() + 1e-6
    excess = (held * weight).sum(2, True) - fraction
    return (scores - low - excess / slope).mT.flatten(1)


def greedy_action(scores: Array, views: Views) -> Array:
    """(n, F * B) the action that fills each SBS with its best whole files. Equals share the rest.

    It needs no gradient, so it takes NumPy arrays, which are quicker at this size.
    """
    size = views.file_size.astype(float)[:, None]
    # In single precision 0.2 * 100 files is not 20: round, so that whole files stay whole.
    room = np.round(views.cache_fraction[..., None] * size.sum(2, keepdims=True), 4)
    filled = np.take_along_axis(size, np.argsort(-scores), 2).cumsum(2)
    last = (filled[..., :-1] < room).sum(2, keepdims=True)
    bar = -np.take_along_axis(np.sort(-scores), last, 2)  # the score of the last file that fits
    above = scores > bar
    level = scores == bar
    share = (room - (size * above).sum(2, keepdims=True)) / (size * level).sum(2, keepdims=True)
    cache = above + level * share.clip(0, 1)  # (n, B, F)
    return (2 * cache - 1).mT.reshape(len(scores), -1).astype(np.float32)
