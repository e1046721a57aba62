"""A folder's lock, on a file system that cannot lock."""

import errno
import fcntl
import re

import pytest

from csn_gym._util import locks


@pytest.fixture(autouse=True)
def no_real_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "SILENCE_S", 1.0)


def test_a_lock_that_outlived_its_process_does_not_block(tmp_path):
    lease = tmp_path / ".lease"
    with locks.claimed(tmp_path, "record"):
        left_behind = re.sub("host=.*", "host=another-node", lease.read_text())
    lease.write_text(left_behind)
    with locks.claimed(tmp_path, "record"):
        assert "another-node" not in lease.read_text()


def test_a_living_holder_keeps_its_lock(tmp_path):
    with locks.claimed(tmp_path, "record"), pytest.raises(ValueError, match="in use by another run"):
        locks.claimed(tmp_path, "record").__enter__()
