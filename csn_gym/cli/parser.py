"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from csn_gym._version import __version__
from csn_gym.agents.training.recipe import ALGORITHMS, POLICIES, Recipe
from csn_gym.config.scenarios import SUITES
from csn_gym.scoring.wrapped import INTERFACES

_POLICY = "a built-in name, a trained model's path, or module:attribute"
_NETWORKS = (
    "ranked: SB3's MlpPolicy on the ranked view; shared: csn-gym's own network; swaps: MlpPolicy on the swap "
    "view; mlp: MlpPolicy on the raw spaces, where it learns nothing (use ranked)"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, **keywords)  # A new flag must not break a short form.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--env", metavar="ID", help="default: CSN-Cache-v0")
    text = "a keyword of the env; repeatable"
    parser.add_argument("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=text)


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
        words = text.format(scenarios)
        either.add_argument(f"--{name}", dest="suite", action="store_const", const=name, help=words)


def _benchmark(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", type=Path, metavar="CONFIG", help="a TOML config; flags override it")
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
    add = parser.add_argument

    def option(flag: str, text: str, follows: bool = False, **keywords: Any) -> None:
        """One of a `Recipe`. Its default stands there, or it `follows` from the method and the world."""
        default = "what suits the world" if follows else getattr(Recipe, flag[2:].replace("-", "_"))
        add(flag, help=text if default is None else f"{text}; default: {default}", **keywords)

    option("--algo", "the algorithm", choices=ALGORITHMS)
    option("--policy", _NETWORKS, choices=POLICIES)
    option("--method", "your own: make(envs, seed) returns an SB3 algorithm", metavar="MODULE:FUNCTION")
    option("--loop", "your own, in any library: learn(envs, seed) yields policies", metavar="MODULE:FUNCTION")
    option("--interface", "in which your code acts; default: that of the env", choices=INTERFACES)
    _add_settings(parser)
    option("--seed", "of the training", type=int)
    add("--seeds", nargs="+", metavar="N", help="one run for each, such as 0-2")
    _add_workers(parser)
    option("--steps", "of learning; 0 saves the untrained or cloned agent", follows=True, type=int)
    option("--fit-steps", "the first steps, which fit the default agent's model", follows=True, type=int)
    option("--n-envs", "envs stepped together", follows=True, type=int)
    option("--span", "blocks for which twins stay apart", follows=True, type=int)
    as_in_zoo = "of the SB3 algorithm, as in RL Zoo: gamma:0.9 learning_rate:lin_3e-4"
    add("--hyperparams", action="extend", nargs="+", metavar="KEY:VALUE", help=as_in_zoo)
    option("--learning-rate", "in place of the recipe's", type=float)
    option("--demos", "demonstrations to clone first, from csn-gym record", metavar="FILE")
    option("--clone-epochs", "passes over the demonstrations", type=int)
    option("--rounds", "in which the shared policy's SBSs coordinate", follows=True, type=int)
    option("--checkpoint-every", "steps between validations and checkpoints", follows=True, type=int)
    option("--validation-episodes", "on which the best agent is chosen", follows=True, type=int)
    add("--random-worlds", action="store_const", const=True, help="draw a new world for each episode")
    _add_suites(parser, "train for {}, on other seeds than a benchmark's")
    add("--resume", action="store_true", help="continue the run in DIR, with its options")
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


def _quality(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bound", type=int, default=40, metavar="N", help="small slots; default: 40")
    add("--stress", type=int, default=2000, metavar="N", help="varied slots; default: 2000")
    add("--estimate", type=int, default=0, metavar="N", help="random worlds in which to check fast=True")
    add("--most-users", type=int, default=48, metavar="N", help="in a varied slot; default: 48")
    add("--impaired", action="store_true", help="give varied slots channel errors and fronthaul limits")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="csn-gym", description="Edge caching in cloud small-cell networks.")
    parser.add_argument("--version", action="version", version=f"csn-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags, text in (
        ("benchmark", _benchmark, "compare policies on identical blocks"),
        ("train", _train, "train an agent: ours, an SB3 algorithm, or your own loop"),
        ("record", _record, "record a policy's decisions, for imitation"),
        ("trace", _trace, "show how a request log is understood"),
        ("reproduce", _reproduce, "run the paper's experiments"),
        ("results", _results, "run the suite for the built-in policies"),
        ("speed", _speed, "time the solvers and the envs"),
        ("quality", _quality, "check the solvers against a lower bound, and under stress"),
    ):
        add_flags(commands.add_parser(name, help=text, description=text))
    return parser
