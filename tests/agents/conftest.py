"""Fixtures for the tests of training."""

from contextlib import contextmanager

import pytest


@pytest.fixture
def interrupted_after(monkeypatch):
    """A context in which Ctrl-C reaches a training once it has passed so many steps."""

    @contextmanager
    def context(steps):
        def on_step(run):
            if run.model.num_timesteps > steps:
                raise KeyboardInterrupt
            return True

        with monkeypatch.context() as patch:
            patch.setattr("csn_gym.agents.training.sb3_learning._Checkpoints._on_step", on_step)
            yield

    return context
