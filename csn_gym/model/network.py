"""Where the SBSs and users are, how the users move, and the large-scale gains between them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from csn_gym._util.aliases import Array
from csn_gym._util.checks import finite_array
from csn_gym.config import Config

SHADOWING_DISTANCE_M = 50.0  # over which the shadowing's correlation falls to 1/e
# The median user's best gain is about 16 dB in the paper's scenario, and 38 dB in the dense one.
DENSE_GAIN_DB = 28.0


@dataclass(frozen=True, eq=False)
class Network:
    """Positions in metres from the centre of the hexagon, and large-scale fading."""

    sbs_xy: Array  # (B, 2)
    user_xy: Array  # (K, 2)
    shadowing: Array  # (K, B) in standard deviations
    gain_db: Array  # (K, B) mean power gain of an antenna, divided by the noise in watts
    points: Array | None = None  # (K,) the users' places in the pool of `channels`

    @cached_property
    def association(self) -> Array:
        """(K, B) the share of each user that each SBS has."""
        return association(self.gain_db)


def association(gain_db: Array) -> Array:
    """(K, B) weights that share each user among the SBSs by the square root of gain. Rows sum to 1."""
    amplitude = 10 ** ((gain_db - gain_db.max(axis=1, keepdims=True)) / 20)
    return amplitude / amplitude.sum(axis=1, keepdims=True)


def is_dense(gain_db: Array) -> bool:
    """Whether most users hear their best SBS so well that interference, not noise, limits the network."""
    return bool(np.median(gain_db.max(axis=1)) > DENSE_GAIN_DB)


def overlap(weights: Array) -> Array:
    """(B, B) from association weights: the share of an SBS's users that each SBS has. Rows sum to 1."""
    shared = weights.T @ weights
    return shared / (shared.sum(axis=1, keepdims=True) + 1e-300)


def in_hexagon(xy: Array, edge_m: float) -> Array:
    """Whether each point lies in the hexagon with two corners on the x axis."""
    x, y = np.abs(xy).T
    return (y <= np.sqrt(0.75) * edge_m) & (x + y / np.sqrt(3) <= edge_m)


def _distance_m(user_xy: Array, sbs_xy: Array) -> Array:
    return np.linalg.norm(user_xy[:, None] - sbs_xy, axis=2)


def _allowed(config: Config, xy: Array, sbs_xy: Array) -> Array:
    clear = (_distance_m(xy, sbs_xy) >= config.exclusion_m).all(axis=1)
    return in_hexagon(xy, config.cell_edge_m) & clear


def _scatter(config: Config, count: int, sbs_xy: Array, rng: np.random.Generator) -> Array:
    points = np.empty((0, 2))
    while len(points) < count:
        xy = rng.uniform(-config.cell_edge_m, config.cell_edge_m, (2 * count, 2))
        points = np.concatenate([points, xy[_allowed(config, xy, sbs_xy)]])
    return points[:count]


def _network(config: Config, sbs_xy: Array, user_xy: Array, shadowing: Array) -> Network:
    if config.path_gain_db is None:
        distance_km = np.maximum(_distance_m(user_xy, sbs_xy), 1.0) / 1000
        loss_db = config.path_loss_1km_db + config.path_loss_decade_db * np.log10(distance_km)
        gain_db = config.antenna_gain_dbi - loss_db + config.shadowing_db * shadowing
    else:
        gain_db = config.antenna_gain_dbi + np.array(config.path_gain_db)
    return Network(sbs_xy, user_xy, shadowing, gain_db - (config.noise_dbm - 30))


def _from_pool(config: Config, rng: np.random.Generator) -> Network:
    """A pool without positions is laid out for pictures: SBSs in a ring, users near their strongest."""
    pool = config.channels
    points = pool.reached
    if len(points) > config.n_users:
        points = rng.choice(points, config.n_users, replace=False)
    gain_db = 10 * np.log10(pool.mean_gain[points]) - (config.noise_dbm - 30)
    angle = 2 * np.pi * np.arange(config.n_sbs) / config.n_sbs
    sbs_xy = np.column_stack([np.cos(angle), np.sin(angle)]) if pool.sbs_xy is None else pool.sbs_xy
    user_xy = association(gain_db) @ sbs_xy if pool.point_xy is None else pool.point_xy[points]
    return Network(sbs_xy, user_xy, np.zeros(gain_db.shape), gain_db, points)


def draw_network(config: Config, rng: np.random.Generator) -> Network:
    """SBSs and users uniform over the hexagon, the users outside the SBSs' excluded discs.

    Positions that the config gives replace the drawn ones, so a seed's shadowing stays the same.
    """
    if config.channels is not None:
        return _from_pool(config, rng)
    sbs_xy = _scatter(config, config.n_sbs, np.empty((0, 2)), rng)
    sbs_xy = sbs_xy if config.sbs_xy is None else np.array(config.sbs_xy)
    user_xy = _scatter(config, config.n_users, sbs_xy, rng)
    user_xy = user_xy if config.user_xy is None else np.array(config.user_xy)
    if config.user_step_m and config.mobility is None and not in_hexagon(user_xy, config.cell_edge_m).all():
        raise ValueError(
            "user_xy has users outside the hexagon in which they walk: raise cell_edge_m, "
            "set user_step_m=0, or give your own mobility"
        )
    return _network(config, sbs_xy, user_xy, rng.standard_normal((config.n_users, config.n_sbs)))


def _walk(config: Config, sbs_xy: Array, rng: np.random.Generator, user_xy: Array, block: int) -> Array:
    """Each user steps in a random direction, or stays if that leaves the allowed area.

    Staying keeps the users uniform.
    """
    angle = rng.uniform(0, 2 * np.pi, config.n_users)
    goal = user_xy + config.user_step_m * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.where(_allowed(config, goal, sbs_xy)[:, None], goal, user_xy)


def move_users(config: Config, network: Network, rng: np.random.Generator, block: int) -> Network:
    """The network of `block`, from that of the block before.

    Shadowing decorrelates exponentially with the distance moved.
    """
    move = config.plugin("mobility") or partial(_walk, config, network.sbs_xy)
    user_xy = move(rng, network.user_xy.copy(), block)
    user_xy = finite_array("what mobility returns", user_xy, float, network.user_xy.shape)
    moved_m = np.linalg.norm(user_xy - network.user_xy, axis=1, keepdims=True)
    moved_m[np.abs(moved_m - config.user_step_m) < 1e-9] = config.user_step_m  # without rounding error
    kept = np.exp(-moved_m / SHADOWING_DISTANCE_M)
    shadowing = kept * network.shadowing + np.sqrt(1 - kept**2) * rng.standard_normal(network.shadowing.shape)
    return _network(config, network.sbs_xy, user_xy, shadowing)


def is_dense_world(config: Config) -> bool:
    """Whether the networks of a config are dense, as a rule."""
    networks = [draw_network(config, np.random.default_rng(seed)) for seed in range(8)]
    return is_dense(np.vstack([network.gain_db for network in networks]))
