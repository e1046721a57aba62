"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from csn_gym._version import __version__
from csn_gym.agents.training.recipe import ALGORITHMS, INTERFACES, POLICIES, Recipe
from csn_gym.config.scenarios import SUITES

_POLICY = "a built-in name, a trained model's path, or module:attribute"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)  # A new flag must not break a short form.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env", metavar="ID", help="default: CSN-Cache-v0")
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="a keyword of the env; repeatable",
    )


def _add_output(parser: argparse.ArgumentParser, metavar: str = "DIR") -> None:
    parser.add_argument("--out", type=Path, required=True, metavar=metavar, help="where to write")
    parser.add_argument("--quiet", action="store_true", help="no progress bars")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def _add_suites(parser: argparse.ArgumentParser, text: str) -> None:
    either = parser.add_mutually_exclusive_group()
    for name, suite in SUITES.items():
        scenarios = f"the {len(suite.scenarios)} scenarios of the {name.replace('-', ' ')}"
        either.add_argument(
            f"--{name}", dest="suite", action="store_const", const=name, help=text.format(scenarios)
        )


def _benchmark(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="CONFIG", help="a TOML config; flags override it")
    add("--config", type=Path, help="the same, as a flag")
    _add_settings(parser)
    add("--policies", nargs="+", metavar="NAME", help=f"each {_POLICY}; default: uc lru optimizer gac")
    add("--seeds", nargs="+", metavar="N", help="the seeds themselves, or ranges; default: 0-4")
    add("--sweep", action="append", default=[], metavar="KEY=V1,V2", help="run every value; repeatable")
    add("--metric", metavar="NAME", help="the column to compare, such as byte_hit_rate; default: power_w")
    add("--reference", metavar="NAME", help="the policy to compare with; default: the paper's optimizer")
    add("--sample", action="store_true", help="score stochastic models by sampled actions")
    _add_suites(parser, "run {} on seeds 0-9, beside the built-in policies")
    _add_workers(parser)
    _add_output(parser)


def _train(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, text: str, follows: bool = False, **keywords: Any) -> None:
        default = "what suits the world" if follows else getattr(Recipe, flag[2:].replace("-", "_"))
        parser.add_argument(flag, help=text if default is None else f"{text}; default: {default}", **keywords)

    add("--algo", "the algorithm", choices=ALGORITHMS)
    add(
        "--policy",
        "ranked: SB3's MlpPolicy on the ranked view; shared: csn-gym's own network; "
        "swaps: MlpPolicy on the swap view; "
        "mlp: MlpPolicy on the raw spaces, where it learns nothing (use ranked)",
        choices=POLICIES,
    )
    add("--method", "your own: make(envs, seed) returns an SB3 algorithm", metavar="MODULE:FUNCTION")
    add("--interface", "in which your method acts; default: that of the env", choices=INTERFACES)
    _add_settings(parser)
    add("--seed", "of the training", type=int)
    parser.add_argument("--seeds", nargs="+", metavar="N", help="one run for each, such as 0-2")
    _add_workers(parser)
    parser.add_argument(
        "--steps",
        type=int,
        help="of learning; 0 to clone only; the default suits the algorithm and the policy",
    )
    add("--fit-steps", "the first steps, in which the default agent fits its model", follows=True, type=int)
    add("--n-envs", "envs stepped together", follows=True, type=int)
    add("--span", "blocks for which twins stay apart", follows=True, type=int)
    parser.add_argument(
        "--hyperparams",
        action="extend",
        nargs="+",
        metavar="KEY:VALUE",
        help="of the SB3 algorithm, as in RL Zoo: gamma:0.9 learning_rate:lin_3e-4",
    )
    add("--learning-rate", "in place of the recipe's", type=float)
    add("--demos", "demonstrations to clone first, from csn-gym record", metavar="FILE")
    add("--clone-epochs", "passes over the demonstrations", type=int)
    add("--rounds", "in which the shared policy's SBSs coordinate", follows=True, type=int)
    add("--checkpoint-every", "steps between validations and checkpoints", follows=True, type=int)
    add("--validation-episodes", "on which the best agent is chosen", follows=True, type=int)
    parser.add_argument(
        "--random-worlds", action="store_const", const=True, help="draw a new world for each episode"
    )
    _add_suites(parser, "train for {}, on other seeds than a benchmark's")
    parser.add_argument("--resume", action="store_true", help="continue the run in DIR, with its options")
    _add_output(parser)


def _record(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--expert", default="priced", metavar="NAME", help=f"{_POLICY}; default: priced")
    _add_settings(parser)
    add("--episodes", type=int, default=600, help="default: 600")
    add("--driver", metavar="NAME", help="a policy that acts while the expert only labels (DAgger)")
    add("--extend", type=Path, metavar="FILE", help="demonstrations to add the new ones to")
    _add_output(parser, "FILE")


def _trace(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="the log; or give it as --set trace=FILE")
    _add_settings(parser)


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="a rough run of under a minute")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes")
    _add_output(parser)


def _results(parser: argparse.ArgumentParser) -> None:
    _reproduce(parser)
    parser.add_argument("--policies", nargs="+", metavar="NAME", help="run only these; default: all")
    _add_suites(parser, "run {}; default: the suite")
    parser.add_argument("--store", action="store_true", help="replace the rows that the package ships")


def _speed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quick", action="store_true", help="few slots and sizes, and no CVXPY")
    parser.add_argument(
        "--against", type=Path, metavar="DIR", help="compare with the release installed there"
    )


def _quality(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bound", type=int, default=40, metavar="N", help="small slots; default: 40")
    parser.add_argument("--stress", type=int, default=2000, metavar="N", help="varied slots; default: 2000")
    parser.add_argument(
        "--estimate", type=int, default=0, metavar="N", help="random worlds in which to check fast=True"
    )
    parser.add_argument("--most-users", type=int, default=48, metavar="N", help="in those; default: 48")
    parser.add_argument(
        "--impaired", action="store_true", help="give those channel errors and fronthaul limits"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="csn-gym", description="Edge caching in cloud small-cell networks.")
    parser.add_argument("--version", action="version", version=f"csn-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags, text in (
        ("benchmark", _benchmark, "compare policies on identical blocks"),
        ("train", _train, "train a Stable-Baselines3 agent"),
        ("record", _record, "record a policy's decisions, for imitation"),
        ("trace", _trace, "show how a request log is understood"),
        ("reproduce", _reproduce, "run the paper's experiments"),
        ("results", _results, "run the suite for the built-in policies"),
        ("speed", _speed, "time the solvers and the envs"),
        ("quality", _quality, "check the solvers against a lower bound, and under stress"),
    ):
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser
