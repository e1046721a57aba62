"""Compiled delivery. Private: `csn_gym.delivery` is the interface."""
