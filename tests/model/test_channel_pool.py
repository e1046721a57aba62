"""`channels=`: ray-traced or measured channels."""

import json
import pickle
import struct
import zipfile
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import io

from csn_gym import CacheEnv, Config
from csn_gym.benchmark import run
from csn_gym.benchmark.naming import BUILT_IN
from csn_gym.config import channel_pool

WORLD = {
    "n_files": 20,
    "n_patterns": 2,
    "users_per_pattern": 2,
    "slots_per_block": 10,
    "blocks_per_episode": 2,
}
NOISE = 10 ** (-132 / 20)


def pool(samples=5, points=12):
    """3 SBSs of 2 antennas. SBS 0 has no path to every third point."""
    rng = np.random.default_rng(0)
    gains = 1e-6 * rng.normal(size=(samples, points, 3, 2, 2)) @ [1, 1j]
    gains[:, ::3, 0] = 0
    return gains


def first_block(channels, seed=0, **keywords):
    env = CacheEnv(channels=channels, **WORLD | keywords)
    env.reset(seed=seed)
    return env.last_block


@pytest.mark.parametrize("fast", [False, True])
def test_one_user_draws_the_closed_form_power(fast):
    gains = np.array([[[3e-7 + 4e-7j, 0]]])
    env = CacheEnv(channels=gains, n_patterns=1, users_per_pattern=1, cache_fraction=1, fast=fast)
    env.reset(seed=0)
    assert -env.step(np.ones(100))[1] == pytest.approx(4 * 10**0.5 * NOISE**2 / 25e-14)


def test_a_slot_takes_a_sample_of_each_users_point():
    gains = pool()
    drawn = set()
    for seed in range(20):
        channels = first_block(gains, seed).channels * NOISE
        _, users, samples, points = np.nonzero(
            np.isclose(channels[:, :, None, None], gains, atol=0).all(axis=(4, 5))
        )
        assert len(set(zip(users, points, strict=True))) == len(set(points)) == 4
        assert (len(samples), len(set(samples))) == (40, 5)
        drawn |= set(points)
    assert len(drawn) == 12


def test_exactly_enough_points_are_taken_in_order_and_a_snapshot_will_do():
    snapshot = pool(points=4)[0]
    assert np.allclose(first_block(snapshot, seed=3).channels * NOISE, snapshot, atol=0)


def test_points_without_any_path_are_counted_and_never_drawn(caplog):
    gains = pool()
    gains[:, 5:] = 0
    assert all(first_block(gains, seed).channels.any(axis=(2, 3)).all() for seed in range(9))
    assert "7 of its 12 points" in caplog.text


SAVE = {
    "a.npy": np.save,
    "fortran.npy": lambda path, gains: np.save(path, np.asfortranarray(gains.astype(">c16"))),
    "unnamed.npz": np.savez,
    "named.npz": lambda path, gains: np.savez_compressed(path, channels=gains, sbs_xy=np.eye(3), band=[1]),
    "a.mat": lambda path, gains: io.savemat(path, {"H": gains}, do_compression=True),
}


@pytest.mark.parametrize("name", SAVE)
def test_a_file_gives_the_arrays_blocks(name, tmp_path):
    SAVE[name](tmp_path / name, pool())
    assert np.array_equal(first_block(tmp_path / name).channels, first_block(pool()).channels)


def huge(path):
    """Only a header, which promises 160 GB."""
    with zipfile.ZipFile(path, "w") as archive, archive.open("channels.npy", "w") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**4, 10**4, 10, 10)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, abs(pool())), "real values"),
        ("a.npy", lambda path: np.save(path, np.full((12, 3, 2), -110.0)), "decibels"),
        ("a.npy", lambda path: np.save(path, pool() / NOISE), "divided by the noise.*channel_scale_db"),
        ("a.npy", lambda path: np.save(path, pool() * np.nan), "NaN"),
        ("a.npy", lambda path: np.save(path, pool(points=3)), "3 points.*too few"),
        ("a.npy", lambda path: np.save(path, pool()[0, 0]), "its shape"),
        ("a.npy", lambda path: np.save(path, np.array([{}])), "not numbers"),
        ("a.npy", lambda path: path.write_bytes(pickle.dumps(pool())), "not a .npy"),
        ("a.npz", lambda path: np.savez(path, a=pool(), b=pool()), "named 'channels'"),
        ("a.npz", lambda path: np.savez(path, channels=pool(), user_xy=np.eye(2)), "user_xy must have shape"),
        ("a.npz", lambda path: path.write_bytes(b"PK\x03\x04 and no more"), "damaged"),
        ("a.npz", huge, "past the limit"),
        (
            "a.mat",
            lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400)),
            "7.3.*-v7",
        ),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 5.0"), "damaged"),
        ("a.mat", lambda path: io.savemat(path, {"channels": {"h": pool()}}), "is a struct"),
        ("a.npy", lambda path: None, "no such file"),
    ],
)
def test_a_bad_file_gets_one_line(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"^channels [^\n]*{message}[^\n]*$"):
        Config(channels=tmp_path / name, **WORLD)


@pytest.mark.parametrize(
    "keyword", [{"n_sbs": 7}, {"n_antennas": 4}, {"shadowing_db": 4}, {"user_step_m": 9}, {"fading": print}]
)
def test_a_keyword_that_contradicts_the_channels_is_refused(keyword):
    with pytest.raises(ValueError, match=f"{next(iter(keyword))}.* contradicts channels"):
        Config(channels=pool(), **WORLD, **keyword)


@pytest.mark.parametrize("fast", [False, True])
def test_every_policy_runs_on_a_pool_with_blocked_links(fast):
    pytest.importorskip("stable_baselines3")
    results = run(BUILT_IN, [0], settings=WORLD | {"channels": pool(), "fast": fast}, progress=False)
    watts = results.groupby("policy").power_w.mean()
    assert watts.idxmax() == "none"
    assert watts.min() > 0


@pytest.mark.parametrize("env_id", ["CSN-Cache-Ranked-v0", "CSN-Replace-v0"])
def test_other_interfaces_step_and_draw(env_id):
    env = gym.make(env_id, channels=pool(), render_mode="rgb_array", **WORLD)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space
    assert env.render().std() > 0


@pytest.mark.parametrize("sent_whole", [0, 2**22])
def test_a_benchmark_sends_the_pool_to_workers_and_knows_it_again(sent_whole, tmp_path, monkeypatch):
    monkeypatch.setattr(channel_pool, "SENT_WHOLE_BYTES", sent_whole)
    np.save(file := tmp_path / "a.npy", pool())

    def watts(channels, **options):
        return run(
            ["lru"], [0, 1], settings=WORLD | {"channels": channels}, progress=False, **options
        ).power_w

    assert watts(file, jobs=2, out=tmp_path / "out").equals(watts(pool()))
    assert watts(file, out=tmp_path / "out").equals(watts(pool()))
    assert list(json.loads((tmp_path / "out/benchmark.json").read_text())["sha256"]) == [str(file)]
    np.save(file, 2 * pool())
    with pytest.raises(ValueError, match="another benchmark"):
        watts(file, out=tmp_path / "out")


def test_a_damaged_header_gets_one_line(tmp_path):
    path = tmp_path / "channels.npy"
    np.save(path, np.full((20, 3, 2), 1e-5j))
    path.write_bytes(path.read_bytes().replace(b"}", b" ", 1))
    with pytest.raises(ValueError, match=r"channels\.npy: "):
        CacheEnv(channels=path)


def street():
    """32 samples of 200 points, with the path loss to 5 SBSs of 8 antennas."""
    rng = np.random.default_rng(0)
    distance_km = (
        np.linalg.norm(rng.uniform(0, 0.6, (200, 1, 2)) - rng.uniform(0, 0.6, (5, 2)), axis=2) + 0.03
    )
    amplitude = 10 ** (-(138 + 37.6 * np.log10(distance_km)) / 20)
    return amplitude[..., None] * (rng.normal(size=(32, 200, 5, 8, 2)) @ [1, 1j])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda gains: gains, None),
        (lambda gains: gains[0], None),
        (lambda gains: gains[:, :, :1], None),
        (lambda gains: gains[..., :1], None),
        (lambda gains: "munich", None),
        (lambda gains: gains.transpose(1, 0, 2, 3), "between its samples"),
        (lambda gains: gains.transpose(0, 1, 3, 2), "between its antennas"),
        (lambda gains: gains[:, :, 0].transpose(1, 2, 0), "the same for all its SBSs"),
        (lambda gains: gains / np.abs(gains).max(), "normalised"),
        (lambda gains: gains / np.linalg.norm(gains, axis=3, keepdims=True), "normalised"),
    ],
)
def test_gains_that_cannot_be_real_are_refused_with_a_keyword(change, said):
    with pytest.raises(ValueError, match=f"{said}.*channel_(axes|scale_db)") if said else nullcontext():
        assert not Config(channels=change(street())).channels.warnings


def test_one_line_says_what_was_read(cli):
    np.save(
        "flat.npy", np.full((2, 16, 3, 4), 1e-6 + 0j) * np.exp(1j * np.arange(384).reshape(2, 16, 3, 4) ** 2)
    )
    flags = ["--set", "channels=flat.npy", "slots_per_block=1", "blocks_per_episode=1", "--seeds", 0]
    errors = cli("benchmark", *flags, "--policies", "uc", "--out", "out")[2]
    for text in (errors, Path("out/report.html").read_text()):
        assert "2 samples, 16 points, 3 SBSs and 4 antennas" in text
        assert "ratio of 22 dB" in text  # 40 dBm - 120 dB + 102 dBm


def matlab_string(name):
    """How MATLAB stores a string, a datetime or a table."""

    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags = element(6, struct.pack("=II", 13, 0))
    reference = flags + element(5, struct.pack("=ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    names = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack("=II", 17, 0)) + names + element(14, reference))


@pytest.mark.parametrize("name", ["channels", "H"])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_is_read_whatever_else_it_holds(name, compressed, tmp_path):
    others = {"carrier_hz": 3.5e9, "note": "text", "settings": {"rays": 1}}
    io.savemat(tmp_path / "a.mat", {name: pool(), **others}, do_compression=compressed)
    saved = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(saved[:128] + matlab_string(b"site") + saved[128:])
    np.savez(tmp_path / "a.npz", **{name: pool()}, **others)
    for file in ("a.mat", "a.npz"):
        assert np.array_equal(Config(channels=tmp_path / file, **WORLD).channels.gains, pool())


def test_a_file_of_torch_is_called_that(tmp_path):
    torch = pytest.importorskip("torch")
    torch.save(torch.from_numpy(pool()), tmp_path / "a.pt")
    with pytest.raises(ValueError, match=r"file of torch\.save"):
        Config(channels=tmp_path / "a.pt")
