"""Draw the manual's pictures of episodes: python docs/make_pictures.py docs/images"""

import sys
from pathlib import Path

import gymnasium as gym
from PIL import Image

from csn_gym.baselines import Priced


def frames(scenario: str, seed: int) -> list[Image.Image]:
    env = gym.make("CSN-Cache-v0", scenario=scenario, render_mode="rgb_array")
    observation, _ = env.reset(seed=seed)
    policy = Priced()
    policy.reset(env)
    drawn = [env.render()]
    ended = False
    while not ended:
        observation, _, _, ended, _ = env.step(policy.act(observation))
        drawn.append(env.render())
    return [Image.fromarray(frame) for frame in drawn]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    typical = frames("munich", 9)  # Of seeds 0 to 9, this one's power lies nearest to the median.
    typical[-1].save(folder / "munich.png", optimize=True)
    first, *rest = (frame.quantize(64, Image.Quantize.FASTOCTREE) for frame in frames("dynamic", 3))
    first.save(folder / "episode.gif", save_all=True, append_images=rest, duration=900, loop=0, optimize=True)
