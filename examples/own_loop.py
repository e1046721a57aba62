"""PPO in plain PyTorch, top to bottom, on the pair view.

    csn-gym train --long-suite --loop own_loop:learn --interface pairs --out runs/own-loop

Run it in this folder. Each pair of a file and an SBS is one env. Its credit already holds the future and has
a baseline taken off, so this PPO needs neither a discount nor a critic.
"""

import copy

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal

from csn_gym.agents import train
from csn_gym.benchmark import run, summarize

ROLLOUT_STEPS = 2
MINIBATCH = 700
LEARNING_RATE = 3e-3
HALF_RATE_AFTER = 100  # rollouts
CLIP = 0.2
AVERAGING = 0.05  # The policy that is validated is a running mean of the weights.


class Actor(nn.Module):
    def __init__(self, n_features):
        super().__init__()
        hidden = [nn.Linear(n_features, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()]
        self.mean = nn.Sequential(*hidden, nn.Linear(64, 1))
        self.log_std = nn.Parameter(torch.zeros(1))

    def forward(self, observations):
        return Normal(self.mean(observations), self.log_std.exp())


def learn(envs, seed):
    torch.manual_seed(seed)
    actor = Actor(envs.single_observation_space.shape[0])
    average = copy.deepcopy(actor)
    optimizer = torch.optim.Adam(actor.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: 1 / (1 + n / HALF_RATE_AFTER))

    def policy(observations):
        with torch.no_grad():
            return average.mean(torch.as_tensor(observations)).numpy()

    observations, _ = envs.reset(seed=seed)
    while True:  # csn-gym ends the loop.
        yield policy

        rollout = []
        for _ in range(ROLLOUT_STEPS):
            seen = torch.as_tensor(observations)
            with torch.no_grad():
                distribution = actor(seen)
                actions = distribution.sample()
            observations, rewards, _, _, _ = envs.step(actions.numpy())
            credits = torch.as_tensor(rewards[:, np.newaxis], dtype=torch.float32)
            rollout.append((seen, actions, distribution.log_prob(actions), credits))
        seen, actions, old_log_probs, credits = map(torch.cat, zip(*rollout, strict=True))
        advantages = (credits - credits.mean()) / (credits.std() + 1e-8)

        for rows in torch.randperm(len(seen)).split(MINIBATCH):
            ratio = (actor(seen[rows]).log_prob(actions[rows]) - old_log_probs[rows]).exp()
            clipped = ratio.clamp(1 - CLIP, 1 + CLIP)
            loss = -torch.minimum(ratio * advantages[rows], clipped * advantages[rows]).mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
            optimizer.step()
        schedule.step()

        with torch.no_grad():
            for mean, weight in zip(average.parameters(), actor.parameters(), strict=True):
                mean.lerp_(weight, AVERAGING)


if __name__ == "__main__":  # The same from Python, in the paper's scenario.
    folder = train("runs/own-loop-paper", loop=learn, interface="pairs", steps=1_000).folder
    print(summarize(run([folder, "priced"], seeds=range(10)), reference="priced"))
