"""The `csn-gym` command."""

import os
import sys
from collections.abc import Sequence

from csn_gym.cli import commands
from csn_gym.cli.parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's mistake gets one line, not a traceback."""
    arguments = build_parser().parse_args(argv)
    sys.path.append(os.getcwd())  # So that module:attribute finds a policy beside the user.
    try:
        return getattr(commands, arguments.command)(arguments) or 0
    except (ValueError, TypeError, OSError, ModuleNotFoundError) as error:
        if os.environ.get("CSN_GYM_TRACEBACK"):
            raise
        print(f"csn-gym: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = " Add --resume to continue." if arguments.command == "train" else ""
        print(f"\ncsn-gym: interrupted. What was saved is kept.{advice}", file=sys.stderr)
        return 130
