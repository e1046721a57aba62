"""Print keywords.md from the fields of `Config`: python docs/make_keywords.py > docs/keywords.md"""

import sys
from dataclasses import fields

from csn_gym import Config
from csn_gym.config import SCENARIOS
from csn_gym.config.checks import MAX_CHANNELS, MAX_OBSERVATION
from csn_gym.delivery.problem import MAX_ANTENNAS, MAX_USERS


def page() -> str:
    rows = [
        "| `{}` | `{!r}` {unit} | {rule.words} | {meaning} |".format(each.name, each.default, **each.metadata)
        for each in fields(Config)
    ]
    scenarios = [
        f"| `{name}` | {', '.join(f'`{key}={value!r}`' for key, value in changes.items()) or 'nothing'} |"
        for name, changes in SCENARIOS.items()
    ]
    lines = [
        "<!-- make_keywords.py writes this page from csn_gym/config/. -->",
        "# Keywords",
        "",
        "Every env takes these keywords, and so does `--set` on the command line. A value out of range",
        'or an unknown keyword is refused at once. `render_mode` may be `"rgb_array"` or `"human"`.',
        "",
        "| keyword | default | range | meaning |",
        "|---|---|---|---|",
        *rows,
        "",
        f"Together they may ask for at most {MAX_USERS} users, {MAX_ANTENNAS:,} antennas in all,",
        f"{MAX_OBSERVATION:,} entries in the observation,",
        f"and {MAX_CHANNELS:,} channel coefficients per block.",
        "",
        "| scenario | what it changes |",
        "|---|---|",
        *scenarios,
    ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    sys.stdout.write(page())
