"""Channel errors and fronthaul limits, against independent answers."""

import itertools
import warnings

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from oracles import GAMMA, rayleigh, socp

from csn_gym import CacheEnv, Config
from csn_gym.benchmark import run
from csn_gym.delivery import solve_slot
from csn_gym.studies.quality import stress


def sinr_of(beams, channels, groups, error):
    heard = abs(np.einsum("kbm,gbm->kg", channels.conj(), beams)) ** 2
    own = heard[np.arange(len(groups)), groups]
    return own / (heard.sum(axis=1) - own + error @ (abs(beams) ** 2).sum(axis=(0, 2)) + 1)


def cone_program(channels, error):
    """The least edge power of unicast users with all links on."""
    users, sbss, antennas = channels.shape
    v = cp.Variable((users, sbss * antennas), complex=True)
    rules = [cp.norm(v[:, b * antennas : (b + 1) * antennas], "fro") <= np.sqrt(10) for b in range(sbss)]
    for k in range(users):
        heard = v @ channels[k].ravel().conj()
        leak = cp.vec(v @ np.diag(np.sqrt(np.repeat(error[k], antennas))), order="C")
        rest = cp.hstack([*(heard[j : j + 1] for j in range(users) if j != k), leak, np.ones(1)])
        rules.append(np.sqrt(GAMMA) * cp.norm(rest) <= cp.real(heard[k]))
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(4 * cp.sum_squares(v)), rules).solve(solver="CLARABEL")


def estimated(seed, users, sbss, antennas, share):
    gain = 10 ** (np.random.default_rng(seed).normal(15, 6, (users, sbss)) / 10)
    fading = rayleigh(seed + 1000, users, sbss, antennas, gain_db=0, spread_db=0)
    return fading * np.sqrt((1 - share) * gain)[..., None], share * gain


@pytest.mark.parametrize("solver", ["cccp", "greedy"])
@pytest.mark.parametrize(("error", "pilot_dbm"), [(0.1, None), (0, 20), (0.05, 30)])
def test_one_user_and_one_sbs_draw_the_closed_form(error, pilot_dbm, solver):
    world = {"path_gain_db": [[-125]], "cache_fraction": 1, "slots_per_block": 50, "solver": solver}
    env = gym.make("CSN-Cache-v0", channel_error=error, pilot_dbm=pilot_dbm, **world)
    _, info = env.reset(seed=0)
    gain = 10 ** ((-125 + 10 + 132) / 10)
    share = error if pilot_dbm is None else error + (1 - error) / (1 + 10 ** (pilot_dbm / 10 - 3) * gain)
    known = (1 - share) * (abs(env.unwrapped.last_block.channels) ** 2).sum(axis=(1, 2, 3))
    watts = GAMMA / (known - GAMMA * share * gain)
    is_served = (watts > 0) & (watts <= 10)
    assert info["slot_power_w"] == pytest.approx(4 * watts * is_served)
    assert info["outage_rate"] == pytest.approx(1 - is_served.mean())


@pytest.mark.parametrize("seed", range(8))
def test_unicast_with_all_links_on_is_the_cone_programs_optimum(seed):
    channels, error = estimated(seed, 5, 3, 3, [0.02, 0.1][seed % 2])
    delivery = solve_slot(channels, range(5), np.zeros((5, 3)), error_variance=error)
    least_w = cone_program(channels, error)
    assert delivery.served.all() == np.isfinite(least_w)
    served = delivery.served
    assert delivery.power_w == pytest.approx(cone_program(channels[served], error[served]), rel=0.005)


def least_over_clusterings(channels, cost, budget_w):
    """Dearer links are tried later, so most clusterings need no cone program."""
    clusterings = np.array(list(itertools.product([False, True], repeat=cost.size))).reshape(-1, *cost.shape)
    loads = (clusterings * cost).sum(axis=1)
    links_w = (loads + 9 * np.maximum(loads - budget_w, 0)).sum(axis=1)
    least_w, all_on_w = np.inf, socp(channels)
    for i in np.argsort(links_w):
        if clusterings[i].any(axis=1).all() and links_w[i] + all_on_w < least_w:
            least_w = min(least_w, links_w[i] + socp(channels, clusters=clusterings[i]))
    return least_w


def test_a_limit_is_met_nearly_as_cheaply_as_by_the_best_clustering():
    ratios = []
    for seed in range(24):
        channels = rayleigh(seed, 3, 3, 2)
        cost = np.random.default_rng(seed).uniform(1, 2, (3, 3))
        limited, unaware = (solve_slot(channels, range(3), cost, link_budget_w=each) for each in (2.0, None))
        load = (unaware.clusters * cost).sum(axis=0)
        unaware_w = unaware.power_w + 9 * np.maximum(load - 2, 0).sum()
        ratios.append(np.array([limited.power_w, unaware_w]) / least_over_clusterings(channels, cost, 2.0))
    assert np.min(ratios) > 0.9999
    assert np.mean(ratios, axis=0)[0] < 1.02 < np.mean(ratios, axis=0)[1]


def test_errors_drawn_at_random_cause_the_interference_that_was_planned_for():
    channels, error = estimated(0, 4, 3, 3, 0.1)
    beams = solve_slot(channels, range(4), np.ones((4, 3)), error_variance=error).beamformers
    drawn = (
        np.random.default_rng(0).normal(size=(40_000, 4, 3, 3, 2)) @ [1, 1j] * np.sqrt(error / 2)[..., None]
    )
    signal = np.einsum("kbm,kbm->k", channels.conj(), beams)
    unwanted = np.einsum("nkbm,gbm->nkg", (channels + drawn).conj(), beams) - np.diag(signal)
    assert abs(signal) ** 2 / ((abs(unwanted) ** 2).sum(axis=2).mean(axis=0) + 1) == pytest.approx(
        GAMMA, 0.02
    )


@pytest.mark.parametrize("solver", ["cccp", "greedy", "cccp-cvxpy"])
def test_every_solver_meets_the_targets_and_pays_for_its_overflow(solver):
    channels, error = estimated(1, 4, 2, 3, 0.05)
    groups, cost = np.array([0, 0, 1, 2]), np.full((3, 2), 2.0)
    limits = {"error_variance": error, "link_budget_w": [1, np.inf], "overflow_cost": 3}
    delivery = solve_slot(channels, groups, cost, solver=solver, **limits)
    assert (sinr_of(delivery.beamformers, channels, groups, error) >= GAMMA * (1 - 1e-6)).all()
    load = (delivery.clusters * cost).sum(axis=0)
    assert delivery.fronthaul_power_w == pytest.approx(load.sum() + 2 * max(load[0] - 1, 0))


def test_varied_slots_are_all_feasible():
    table = stress(300, progress=False, most_users=20, impaired=True)
    assert table.infeasible.tolist() == [0, 0]
    assert table["users in outage %"].between(5, 95).all()


def test_the_overflow_of_one_sbs_is_counted_slot_by_slot(started):
    env = started(
        n_sbs=1, n_antennas=8, cell_edge_m=200, fronthaul_limit_bps=3e7, overflow_cost=4, update_cost=1
    )
    cache = np.arange(20)[:, None] < 4
    _, reward, _, _, info = env.step(env.action_from_cache(cache))
    load = (
        np.array([len(set(slot) - {0, 1, 2, 3}) for slot in env.last_block.requests])
        * 1e7
        * np.log2(1 + GAMMA)
    )
    excess = np.maximum(load - 3e7, 0)
    assert 0 < info["overflow_rate"] == pytest.approx(excess.sum() / load.sum())
    assert info["fronthaul_power_w"] == pytest.approx(1e-7 * (load + 3 * excess).mean())
    assert info["slot_power_w"].mean() + info["update_power_w"] == pytest.approx(-reward)
    assert info["sbs_power_w"].sum() == pytest.approx(-reward)


@pytest.mark.parametrize("env", ["CSN-Cache-v0", "CSN-Cache-Fast-v0", "CSN-Replace-v0"])
def test_every_env_delivers_for_real_and_no_action_changes_the_outage(env, small):
    world = small | {"channel_error": 0.3, "n_antennas": 2, "fronthaul_limit_bps": [1e7, 2e7, 4e7]}
    results, full = (
        run(["none", "lru"], [0], env=each, settings=world, progress=False) for each in (env, "CSN-Cache-v0")
    )
    assert results.power_w.tolist() == pytest.approx(full.power_w.tolist())
    assert results.outage_rate[:3].tolist() == results.outage_rate[3:].tolist() != [0] * 3


def test_a_users_solver_is_told_of_both_and_an_older_one_is_refused(small):
    def aware(channels, groups, link_cost_w, **limits):
        assert {"error_variance", "link_budget_w", "overflow_cost"} < set(limits)
        return solve_slot(channels, groups, link_cost_w, **limits)

    def older(channels, groups, link_cost_w, sinr_target, max_power_w, amplifier_slope):
        return solve_slot(channels, groups, link_cost_w, sinr_target, max_power_w, amplifier_slope)

    world = small | {"pilot_dbm": 30, "fronthaul_limit_bps": 2e7, "load": 0.7}
    own, ours = (CacheEnv(**world, solver=each).reset(seed=0)[1] for each in (aware, "cccp"))
    assert own["slot_power_w"] == pytest.approx(ours["slot_power_w"], rel=0.01)
    with pytest.raises(ValueError, match="must also take error_variance, link_budget_w"):
        CacheEnv(**world, solver=older)
    with pytest.raises(ValueError, match="leak of error_variance"):
        CacheEnv(**world, solver=lambda *slot, **_: solve_slot(*slot)).reset(seed=0)


@pytest.mark.parametrize(
    "keywords",
    [{"channel_error": 1}, {"pilot_dbm": np.nan}, {"fronthaul_limit_bps": [1, 2]}, {"overflow_cost": 0.5}],
    ids=str,
)
def test_an_impossible_value_is_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        Config(**keywords)


def test_an_error_that_drops_most_users_is_named_as_the_cause(small, caplog):
    run(["uc"], [0], settings=small | {"channel_error": 0.8}, progress=False)
    assert "in outage" in caplog.text
    assert "channel_error" in caplog.text
