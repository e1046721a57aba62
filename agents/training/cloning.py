"""Clone an expert's demonstrations into the shared-weight network."""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from tqdm.auto import tqdm

from csn_gym.agents.networks.shared import ScoreNetwork, cache_logits
from csn_gym.agents.training.demonstrations import Demonstrations

BATCH = 32


def clone(network: ScoreNetwork, demonstrations: Demonstrations, epochs: int, progress: bool) -> None:
    """Minimise the cross-entropy between the network's soft cache and the expert's."""
    observations = torch.from_numpy(demonstrations.observations)
    caches = (torch.from_numpy(demonstrations.actions).clamp(-1, 1) + 1) / 2
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(caches)).split(BATCH)]
    optimizer = torch.optim.Adam(network.parameters(), lr=6e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for rows in tqdm(batches, desc="cloning", unit="batch", disable=not progress):
        views = demonstrations.layout.split(observations[rows])
        loss = binary_cross_entropy_with_logits(cache_logits(network(views), views), caches[rows])
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        optimizer.step()
        schedule.step()
