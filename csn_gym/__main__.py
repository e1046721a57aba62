"""`python -m csn_gym` is `csn-gym`."""

from csn_gym.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
