# python -m rl_zoo3.train --algo ppo --env CSN-Cache-Fast-v0 --gym-packages csn_gym --conf-file examples/rl_zoo.yml
CSN-Cache-Fast-v0:
  policy: csn_gym.agents.SharedPolicy
  n_envs: 4
  n_timesteps: 100000
  n_steps: 64
  n_epochs: 1
  gamma: 0.0
