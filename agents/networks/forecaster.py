"""A learned correction of `priced`'s forecast, for any number of users and files.

Shapes: K users, F files, and H half blocks.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from csn_gym._util.aliases import Array

# The spans of time over which requests are counted, and the users whose requests are pooled
SPANS = ["last block", "fading mean", "all blocks"]
SPANS += ["last half", "half before", "block before", "oldest block"]
POOLS = ("own", "alike", "everyone")
N_FEATURES = len(POOLS) * len(SPANS) + 10
WIDTH = 48
SMOOTHING = 0.3  # requests, added to a count before its log
MOST_CORRECTION = 4.0  # of the log of a rate
ROWS_AT_ONCE = 100_000  # pairs of a user and a file


def _zipf_fit(log_rank: Array, log_share: Array) -> Array:
    """(K, F) each user's least-squares line through its log shares, weighted towards the first ranks."""
    weight = np.exp(-log_rank / 2)
    weight /= weight.sum(axis=1, keepdims=True)
    centred = log_rank - (weight * log_rank).sum(axis=1, keepdims=True)
    slope = (weight * centred * log_share).sum(axis=1) / ((weight * centred**2).sum(axis=1) + 1e-9)
    return (weight * log_share).sum(axis=1, keepdims=True) + slope[:, None] * centred


def forecast_features(seen: Mapping[str, Array]) -> Array:
    """(K, F, N_FEATURES) from the entries of `RequestHistory`."""
    forecast = seen["forecast"]
    likeness = seen["likeness"]
    n_users, n_files = forecast.shape
    n_slots = seen["slots_per_block"][0]
    n_blocks = seen["blocks_seen"][0]
    fading = seen["fading_requests"]  # (3, K, F)
    halves = seen["recent_requests"]  # (H, K, F)
    n_halves = min(len(halves), int(2 * n_blocks))
    recent = np.concatenate([halves[:n_halves], np.repeat(fading[-1:], len(halves) - n_halves, axis=0)])
    recent = np.stack([recent[0], recent[1], recent[2:4].mean(axis=0), recent[4:].mean(axis=0)])
    rates = np.concatenate([fading, recent])
    n_alike = 1 / np.square(likeness).sum(axis=1, keepdims=True)  # (K, 1)

    def surprise(observed: Array, expected: Array, slots: Array | float) -> Array:
        """The log of how far some pooled rates lie above their forecast."""
        log_ratio = np.log((observed * slots + SMOOTHING) / (expected * slots + SMOOTHING))
        return np.broadcast_to(log_ratio, (len(observed), n_users, n_files))

    everyone = forecast.mean(axis=0)
    activity = forecast.sum(axis=1, keepdims=True)
    log_share = np.log((forecast + 1e-12) / (activity + 1e-12 * n_files))
    ranked = np.sort(-forecast, axis=1)
    users = zip(ranked, -forecast, strict=True)
    ranks = [row.searchsorted(own) + row.searchsorted(own, "right") for row, own in users]
    log_rank = np.log(np.array(ranks) / 2 + 0.5)  # Equals share their mean rank.
    surprises = {
        "own": surprise(rates, forecast, n_slots),
        "alike": surprise(likeness @ rates, forecast, n_slots * n_alike),
        "everyone": surprise(rates.mean(axis=1, keepdims=True), everyone, n_slots * n_users),
    }
    named = {f"{pool} surprise, {span}": surprises[pool][i] for pool in POOLS for i, span in enumerate(SPANS)}
    named |= {
        "share": (log_share + np.log(n_files)) / 2,
        "evidence": np.log(forecast * n_slots * n_alike + 0.01) / 3,
        "appeal to others": np.log((everyone + 1e-6) / (forecast + 1e-6)) / 2,
        "log rank": log_rank / 3 - 1,
        "relative rank": np.exp(log_rank) / n_files,
        "gap to a Zipf law": _zipf_fit(log_rank, log_share) - log_share,
        "users alike": np.log(n_alike) / 2,
        "share of users alike": np.log(n_alike / n_users) / 2,
        "blocks seen": np.log(min(n_blocks, 12)) - 1,
        "is first block": n_blocks == 1,
    }
    return np.stack(np.broadcast_arrays(*named.values()), axis=2, dtype=np.float32).clip(-5, 5)


class Forecaster(nn.Module):
    """Each of a user's files is seen alone, and then beside a summary of them all.

    From the summary it can tell how skewed the user's demand is, and how fast it changes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.alone = nn.Sequential(
            nn.Linear(N_FEATURES, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        )
        self.summary = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH))
        self.own = nn.Linear(WIDTH, WIDTH)
        self.out = nn.Sequential(nn.SiLU(), nn.Linear(WIDTH, 2))

    def forward(self, features: Tensor, forecast: Tensor) -> Tensor:
        """(K, F, 2) rates in the next block and in the three after it. Each user keeps its total."""
        hidden = self.alone(features)
        weight = forecast.sqrt()[..., None] + 1e-9
        summary = self.summary((hidden * weight).sum(dim=1) / weight.sum(dim=1))  # (K, WIDTH)
        correction = self.out(self.own(hidden) + summary[:, None])
        bounded = MOST_CORRECTION * torch.tanh(correction / MOST_CORRECTION)
        shares = torch.softmax(torch.log(forecast + 1e-12)[..., None] + bounded, dim=1)
        return shares * forecast.sum(dim=1)[:, None, None]

    def rates(self, seen: Mapping[str, Array]) -> Array:
        """(2, K, F) the same, from the entries of `RequestHistory`."""
        features = torch.from_numpy(forecast_features(seen))
        forecast = torch.from_numpy(seen["forecast"]).float()
        n_users = max(1, ROWS_AT_ONCE // forecast.shape[1])
        with torch.no_grad():
            parts = list(map(self, features.split(n_users), forecast.split(n_users)))
        return torch.cat(parts).permute(2, 0, 1).double().numpy()
