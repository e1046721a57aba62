"""Train the shared-weight policy with plain Stable-Baselines3, and score it on the full delivery.

`python train.py` adds a reward baseline, validation and checkpoints, and learns much faster.
"""

import gymnasium as gym
from stable_baselines3 import PPO

from csn_gym.agents import SharedPolicy
from csn_gym.benchmark import run, summarize

if __name__ == "__main__":
    env = gym.make("csn_gym:CSN-Cache-Fast-v0")
    model = PPO(SharedPolicy, env, gamma=0, n_steps=256, n_epochs=1, seed=10**7)
    model.learn(2048)  # Only a start: raise it to 100,000 or more.
    results = run({"ppo": model, "uc": "uc"}, range(2), settings={"blocks_per_episode": 2})
    print(summarize(results, reference="uc")[["policy", "power_w", "ratio"]])
