import gc
import logging
import os
import shutil

import pytest

from csn_gym.config.scenarios import SUITES

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from csn_gym import CacheEnv
from csn_gym.benchmark import run, suite
from csn_gym.cli import main
from csn_gym.config import SCENARIOS

# Whichever test comes first would otherwise find the notes of the compilation among its warnings.
logging.getLogger("csn_gym").addFilter(lambda record: "compil" not in record.getMessage())

SMALL = {"n_sbs": 3, "n_files": 20, "n_patterns": 2, "users_per_pattern": 2, "cell_edge_m": 600}
SMALL |= {"slots_per_block": 10, "blocks_per_episode": 3}
SAVEFIG = Figure.savefig


def pytest_collection_finish():
    """The libraries' objects are no garbage, so the collector need not search them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def blank_pictures():
    """Every test builds its figures. To render one takes half a second, so only those marked `draws` do."""

    def leave_blank(figure, target, **_):
        return target.infodict() if isinstance(target, PdfPages) else None  # That opens the PDF.

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", leave_blank)
        yield


@pytest.fixture(autouse=True)
def drawn_pictures(blank_pictures, request, monkeypatch):
    if request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", SAVEFIG)


@pytest.fixture
def small():
    """Keywords of a network that steps in a millisecond."""
    return dict(SMALL)


@pytest.fixture
def small_flags():
    return [part for key, value in SMALL.items() for part in ("--set", f"{key}={value}")]


@pytest.fixture
def started():
    """Make a small env and reset it."""

    def start(seed=0, **keywords):
        env = CacheEnv(**(SMALL | keywords))
        env.reset(seed=seed)
        return env

    return start


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run csn-gym in a scratch folder. Return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def command(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def _shorten_suites(patch, folder):
    for name, keywords in SCENARIOS.items():
        patch.setitem(SCENARIOS, name, keywords | {"slots_per_block": 3, "blocks_per_episode": 2})
    patch.setattr(suite, "SEEDS", [0, 1])
    patch.setattr(suite, "ROWS", folder / "suite.npz")


@pytest.fixture(scope="session")
def small_suite_rows(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    with pytest.MonkeyPatch.context() as patch:
        _shorten_suites(patch, folder)
        for each in SUITES.values():
            sweep = {"scenario": list(each.scenarios)}
            suite.store_rows(run(["uc", each.reference, "belady"], [0, 1], sweep=sweep, progress=False), each)
    return folder


@pytest.fixture
def small_suite(small_suite_rows, monkeypatch, tmp_path):
    """Two seeds of short episodes, with stored rows of their own."""
    shutil.copytree(small_suite_rows, tmp_path, dirs_exist_ok=True)
    _shorten_suites(monkeypatch, tmp_path)
