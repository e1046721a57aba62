"""A folder's lock, on a file system that cannot lock."""

import filelock
import pytest

from csn_gym._util import locks


@pytest.fixture(autouse=True)
def soft_locks(monkeypatch):
    monkeypatch.setattr(locks, "FileLock", filelock.SoftFileLock)
    monkeypatch.setattr(locks, "BEAT_S", 0.02)
    monkeypatch.setattr(locks, "SILENCE_S", 1.0)


def test_a_lock_that_outlived_its_process_does_not_block(tmp_path):
    (tmp_path / ".lock").write_text("12345\nanother-node\n")
    with locks.claimed(tmp_path, "record"):
        assert "another-node" not in (tmp_path / ".lock").read_text()


def test_a_living_holder_keeps_its_lock(tmp_path):
    with locks.claimed(tmp_path, "record"), pytest.raises(ValueError, match="in use by another run"):
        locks.claimed(tmp_path, "record").__enter__()
