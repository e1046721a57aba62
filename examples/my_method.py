"""A method of your own: TRPO from sb3-contrib, with your own feature extractor.

csn-gym train --long-suite --method examples.my_method:make --interface swaps --out runs/mine
"""

from sb3_contrib import TRPO
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn


class Normalised(BaseFeaturesExtractor):
    def __init__(self, space, width=64):
        super().__init__(space, width)
        self.layers = nn.Sequential(nn.Linear(space.shape[0], width), nn.LayerNorm(width), nn.Tanh())

    def forward(self, observations):
        return self.layers(observations)


def make(envs, seed):
    network = {"features_extractor_class": Normalised, "net_arch": [64]}
    return TRPO("MlpPolicy", envs, n_steps=50, batch_size=100, gamma=0.95, policy_kwargs=network, seed=seed)
