"""What the block env and the per-miss env share: keywords, the simulator and rendering."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import gymnasium as gym
import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.chance import random_state_kept
from csn_gym._util.checks import choice
from csn_gym._util.once import warn_once
from csn_gym.config import Config
from csn_gym.model.block import Block
from csn_gym.model.storage import Storage
from csn_gym.simulation.accounting import Outcome
from csn_gym.simulation.simulator import Simulator, is_estimated
from csn_gym.simulation.slots import rough_block_seconds
from csn_gym.traces import load_replay

if TYPE_CHECKING:
    from csn_gym.plotting.rendering import Window

Action = TypeVar("Action")


def _next_blocks_seed(np_random: np.random.Generator) -> int:
    """The seed of the next episode's blocks, from an env's generator."""
    return int(np_random.integers(2**63))


def blocks_seed(seed: int) -> int:
    """The seed of the blocks that follow `reset(seed=seed)`."""
    generator, _ = gym.utils.seeding.np_random(seed)
    return _next_blocks_seed(generator)


class BaseEnv(gym.Env[Array, Action]):
    """An episode of blocks. Subclasses say how an agent sees it and acts in it."""

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 2}  # noqa: RUF012

    def __init__(self, render_mode: str | None, keywords: dict[str, Any]) -> None:
        if render_mode is not None:
            choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.config = Config(**keywords)
        if (minutes := rough_block_seconds(self.config) / 60) >= 1:
            warn_once(
                f"A block of this size may take about {minutes:.0f} min, and a reset as long. "
                'Fewer slots_per_block, solver="greedy" or fast=True are quicker.'
            )
        if self.config.fast and self.config.is_impaired:
            warn_once(
                "The fast estimate knows neither channel errors nor fronthaul limits, so every slot is "
                'delivered for real. solver="greedy" is about twice as quick as the default.'
            )
        for line in self.config.channels_read:
            logging.getLogger("csn_gym").info(line)
        self.replay = load_replay(self.config)
        if self.config.fetch_by_size is None and self._sizes_differ():
            self.config = replace(self.config, fetch_by_size=True)
        self._simulator: Simulator | None = None
        self._window: Window | None = None

    def _sizes_differ(self) -> bool:
        with random_state_kept():
            block = Block.first(self.config, 0, self.replay.draw if self.replay else None)
        return bool(np.ptp(block.sizes))

    def _begin_episode(self, seed: int | None, options: dict[str, Any] | None) -> None:
        if options:
            raise ValueError(f"reset takes no options, got {sorted(options)}")
        gym.Env.reset(self, seed=seed)
        self._simulator = Simulator.started(self.config, _next_blocks_seed(self.np_random), self.replay)

    @property
    def simulator(self) -> Simulator:
        """The running episode. It is for csn-gym's own wrappers, and not a part of the public API."""
        if self._simulator is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._simulator

    def _block_info(self) -> dict[str, Any]:
        """The `info` of the block that has just ended. In human mode, it is also drawn."""
        if self.render_mode == "human":
            self.render()
        last = self.last_outcome
        of_slots = [] if is_estimated(self.config) else ["slot_power_w"]
        arrays = ["sbs_power_w", "sbs_fronthaul_bps", "cache", *of_slots]
        return last.scalars() | {name: getattr(last, name).copy() for name in arrays}

    @property
    def history_decay(self) -> float:
        """The keyword, as a plain number that a vector env's worker can send."""
        return self.config.history_decay

    @property
    def storage(self) -> Storage:
        """This episode's file sizes and capacities."""
        return self.simulator.storage

    @property
    def last_outcome(self) -> Outcome:
        """How the last block was delivered."""
        return self.simulator.last

    @property
    def last_block(self) -> Block:
        """The last block, with its `requests` (T, K) and `channels` (T, K, B, M)."""
        return self.simulator.last.block

    def peek_next_block(self) -> Block:
        """The block that comes next, for genie policies alone. It changes no state."""
        return self.last_block.following()

    def render(self) -> Any:
        """Draw the cell with the last slot's links, the cache, and the power of each block."""
        if self.render_mode is None:
            gym.logger.warn("render() does nothing without gym.make(..., render_mode='rgb_array')")
            return None
        from csn_gym.plotting.rendering import Window, draw_frame

        frame = draw_frame(self.last_outcome, self.simulator.history)
        if self.render_mode == "rgb_array":
            return frame
        self._window = self._window or Window()
        self._window.show(frame, 1 / self.metadata["render_fps"])
        return None

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_window": None}
