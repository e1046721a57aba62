"""Every keyword of the envs: its default, meaning, unit and range. The manual's table comes from here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from csn_gym._util.naming import imported
from csn_gym._util.rules import FLAG, TEXT, Rule, matrices, numbers, one_of, one_per, pairs, plugins, wholes
from csn_gym.config.channel_pool import CHANNELS
from csn_gym.config.scenarios import SCENARIOS
from csn_gym.delivery.problem import MAX_ANTENNAS, MAX_SBS, MAX_USERS, OVERFLOW_COST, SOLVERS, SolverOptions

Numbers = float | tuple[float, ...]
Rows = tuple[tuple[float, ...], ...]
Code = Callable[..., Any] | str


def _keyword(default: Any, rule: Rule, meaning: str, unit: str = "", compare: bool = True) -> Any:
    return field(default=default, compare=compare, metadata={"rule": rule, "meaning": meaning, "unit": unit})


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The values alone. `Config` checks them, and adds what follows from them."""

    n_sbs: int = _keyword(7, wholes(1, MAX_SBS),
        "Small base stations (SBSs), B.")
    n_antennas: int = _keyword(4, wholes(1, MAX_ANTENNAS),
        "Antennas of each SBS, M.")
    n_files: int = _keyword(100, wholes(1, 1_000_000),
        "Files in the library, F.")
    n_patterns: int = _keyword(4, wholes(1, MAX_USERS),
        "Preference patterns. The users of one pattern share a ranking of the files.")
    users_per_pattern: Any = _keyword(4, one_per(wholes(1, MAX_USERS), "n_patterns"),
        "Users of each pattern, K in all. `n_users=K` sets it, as evenly as possible.")
    cache_fraction: Numbers = _keyword(0.2, one_per(numbers(0, 1), "n_sbs"),
        "An SBS's storage divided by the size of the whole library.")
    file_sizes: Numbers = _keyword(1.0, one_per(numbers(1e-9, 1e18), "n_files"),
        "The size of each file.", "any")
    zipf_range: tuple[float, float] = _keyword((1.0, 2.0), pairs(0, 20),
        "Each pattern's Zipf exponent is drawn uniformly from this range.")
    slots_per_block: int = _keyword(100, wholes(1, 1_000_000),
        "Slots in a block, T. Each user requests one file per slot.")
    blocks_per_episode: int = _keyword(10, wholes(1, 1_000_000),
        "Blocks in an episode, not counting the one that a reset delivers.")
    sinr_target_db: Numbers = _keyword(5.0, one_per(numbers(-30, 40), "n_files"),
        "The signal-to-interference-plus-noise ratio (SINR) that a file's users need.", "dB")
    max_power_dbm: Numbers = _keyword(40.0, one_per(numbers(-30, 90), "n_sbs"),
        "The most that an SBS may radiate.", "dBm")
    amplifier_slope: Numbers = _keyword(4.0, one_per(numbers(1e-3, 1e3), "n_sbs"),
        "Watts that an SBS draws for each watt that it radiates.")
    fronthaul_j_per_bit: float = _keyword(1e-7, numbers(0, 1e-3),
        "The energy of fetching a bit over the fronthaul.", "J/bit")
    bandwidth_hz: float = _keyword(10e6, numbers(1, 1e11),
        "Sets a file's rate, bandwidth times log2(1 + target), and the default of `noise_dbm`.", "Hz")
    noise_dbm: float = _keyword(-102.0, numbers(-180, 0),
        "The noise power at each user. By default it follows the bandwidth, at -172 dBm/Hz.", "dBm")
    cell_edge_m: float = _keyword(1000.0, numbers(1, 1e5),
        "The edge of the hexagon in which positions are drawn and users walk.", "m")
    exclusion_m: float = _keyword(30.0, numbers(0, 1e5),
        "No user is drawn, or walks, closer than this to an SBS.", "m")
    path_loss_1km_db: float = _keyword(148.1, numbers(0, 300),
        "The path loss at 1 km.", "dB")
    path_loss_decade_db: float = _keyword(37.6, numbers(0, 100),
        "The further path loss at ten times the distance.", "dB")
    shadowing_db: float = _keyword(8.0, numbers(0, 30),
        "The standard deviation of the log-normal shadowing.", "dB")
    antenna_gain_dbi: float = _keyword(10.0, numbers(-50, 50),
        "The gain of an SBS's antenna.", "dBi")
    network_seed: int | None = _keyword(None, wholes(0, 2**63 - 1),
        "Fixes the starting positions, shadowing and preferences. Requests and fading still vary.")
    solver: Code = _keyword("cccp", plugins(*SOLVERS),
        "What delivers a slot.")
    refine: bool = _keyword(True, FLAG,
        "Whether `cccp` searches over clusters after rounding.")
    effort: float = _keyword(1.0, numbers(0, 100),
        "Scales that search beyond its first local minimum.")
    fast: bool = _keyword(False, FLAG,
        "Estimate the power instead of solving every slot. It is meant for training.")
    threads: int | None = _keyword(None, wholes(1, 1024),
        "Threads for a block's slots. By default all cores, but one in a worker process.")
    history_decay: float = _keyword(1.0, numbers(0, 1),
        "The weight that a block keeps, one block later, in the observation's running means.")
    popularity_drift: float = _keyword(0.0, numbers(0, 1),
        "One minus the correlation of a file's appeal from one block to the next.")
    new_files_per_block: float = _keyword(0.0, numbers(0, 1000),
        "The mean number of dormant files that become popular in a block.")
    new_file_life_blocks: float = _keyword(5.0, numbers(0.5, 1000),
        "The mean life of such a file.", "blocks")
    new_file_share: float = _keyword(0.3, numbers(0, 0.99),
        "The share of all requests that such files draw.")
    user_step_m: float = _keyword(0.0, numbers(0, 1e5),
        "How far each user walks between two blocks.", "m")
    update_cost: float = _keyword(0.0, numbers(0, 1e6),
        "The energy of prefetching a file, divided by that of fetching it for one delivery.")
    trace: str | None = _keyword(None, TEXT,
        "The path of a request log to replay.")
    trace_part: tuple[float, float] = _keyword((0.0, 1.0), pairs(0, 1),
        "The share of the log's requests to replay, by time.")
    trace_columns: str | None = _keyword(None, TEXT,
        "Which column of the log holds what, such as `item=film,time=4`.")
    trace_day_first: bool | None = _keyword(None, FLAG,
        "Whether 01/02/2024 is in February. It is needed only if no date in the log settles that.")
    trace_encoding: str | None = _keyword(None, TEXT,
        "The log's encoding. It is needed only to name a column in a rare code page.")
    scenario: str = _keyword("paper", one_of(*SCENARIOS),
        "Sets defaults, which other keywords override.", compare=False)
    sbs_xy: Rows | None = _keyword(None, matrices(-1e7, 1e7, "n_sbs", 2),
        "The SBSs' positions.", "m")
    user_xy: Rows | None = _keyword(None, matrices(-1e7, 1e7, "n_users", 2),
        "The users' starting positions.", "m")
    path_gain_db: Rows | None = _keyword(None, matrices(-1000, 0, "n_users", "n_sbs"),
        "Replaces path loss and shadowing. A loss is a negative gain.", "dB")
    fading: Code | None = _keyword(None, plugins(),
        "`f(rng, shape)` gives a block's small-scale fading. By default it is Rayleigh.")
    demand: Code | None = _keyword(None, plugins(),
        "`f(rng, config)` gives an episode's demand. By default it is Zipf.")
    mobility: Code | None = _keyword(None, plugins(),
        "`f(rng, user_xy, block)` moves the users. By default they walk by `user_step_m`.")
    penalty: float = _keyword(SolverOptions.penalty, numbers(0, 1e9),
        "The first weight of the penalty on fractional links.")
    penalty_growth: float = _keyword(SolverOptions.penalty_growth, numbers(1, 1e9),
        "The factor by which that weight grows per iteration.")
    max_penalty: float = _keyword(SolverOptions.max_penalty, numbers(0, 1e9),
        "The largest weight of the penalty.")
    initial_link: float = _keyword(SolverOptions.initial_link, numbers(0, 1),
        "The fraction at which every link starts.")
    iterations: int | None = _keyword(None, wholes(1, 10_000),
        "Penalty iterations per slot. By default 3 for `cccp`, and up to 30 for `cccp-cvxpy`.")
    sweeps: int = _keyword(SolverOptions.sweeps, wholes(1, 10_000),
        "Reweighted sweeps per penalty iteration of `cccp`.")
    scaled_bound: bool = _keyword(SolverOptions.scaled_bound, FLAG,
        "Whether `cccp` bounds a link by its group's strongest. False gives the paper's bound.")
    trace_library_part: tuple[float, float] | None = _keyword(None, pairs(0, 1),
        "The share of the log, by time, whose most requested items are the library. By default, the rows "
        "before the replay.")
    trace_foresight: bool = _keyword(False, FLAG,
        "Take the sizes, the users' loads and by default the library from the whole log, later rows too.")
    trace_na_as_name: bool = _keyword(False, FLAG,
        "Read a user `NA`, `-` or empty as one user, and such an item as one item, and not as missing.")
    trace_users: str = _keyword("load", one_of("load", "taste"),
        "Whether the log's users are mapped to the network's to even out the load, or by like requests.")
    fetch_by_size: bool | None = _keyword(None, FLAG,
        "Whether a miss loads the fronthaul by the file's size. By default it does where sizes differ.")
    channels: Any = _keyword(None, CHANNELS,
        "Ray-traced or measured channels, in place of the positions, the path loss and the fading.")
    channel_axes: str | None = _keyword(None, TEXT,
        "The axes of `channels` in their order, such as `samples,points,sbs`. One left out has size 1.")
    channel_scale_db: float | None = _keyword(None, numbers(-300, 300),
        "A gain for every link of `channels`. It undoes a normalisation. 0 says that there was none.", "dB")
    size_sigma: float = _keyword(0.0, numbers(0, 5),
        "Each episode multiplies every file's size by a log-normal factor with this sigma.")
    load: float = _keyword(1.0, numbers(0, 1),
        "The chance that a user makes its request in a slot. Otherwise it is idle.")
    channel_error: float = _keyword(0.0, numbers(0, 0.999),
        "The share of each link's mean power that the network does not know.")
    pilot_dbm: float | None = _keyword(None, numbers(-100, 200),
        "The pilot's power times its length. Its noise adds to the error, most of all in weak links.", "dBm")
    fronthaul_limit_bps: Numbers | None = _keyword(None, one_per(numbers(0, math.inf), "n_sbs"),
        "What one SBS's fronthaul carries in a slot. Refills do not count against it.", "bit/s")
    overflow_cost: float = _keyword(OVERFLOW_COST, numbers(1, 1e6),
        "The energy of a bit above that limit, divided by that of a bit within it.")
    # fmt: on

    def plugin(self, name: str) -> Any:
        """The callable of a plug-in keyword. A built-in solver's name, and None, stand for themselves."""
        value = getattr(self, name)
        return imported(name, value) if isinstance(value, str) and ":" in value else value

    @property
    def n_users(self) -> int:
        """K."""
        each = self.users_per_pattern
        return sum(each) if isinstance(each, tuple) else self.n_patterns * each

    @property
    def has_channel_error(self) -> bool:
        """Whether the channels are only estimated."""
        return bool(self.channel_error) or self.pilot_dbm is not None

    @property
    def is_impaired(self) -> bool:
        """Whether that is so, or the fronthaul has a limit."""
        return self.has_channel_error or self.fronthaul_limit_bps is not None

    @property
    def users_move(self) -> bool:
        """Whether the large-scale gains change from block to block."""
        return bool(self.user_step_m) or self.mobility is not None


RULES: dict[str, Rule] = {each.name: each.metadata["rule"] for each in fields(Keywords)}
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Keywords)}
