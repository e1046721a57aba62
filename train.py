"""Train an agent: the same as `csn-gym train`."""

import sys

from csn_gym.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
