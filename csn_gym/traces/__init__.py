"""Demand replayed from a request log."""

from csn_gym.traces.replay import Replay, load_replay

__all__ = ["Replay", "load_replay"]
