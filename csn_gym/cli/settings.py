"""Read the values that users type, on the command line and in a TOML config."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from csn_gym._util.checks import suggestion
from csn_gym._util.text import encoding_of
from csn_gym.config.keywords import RULES

_WORDS = {"true": True, "false": False, "none": None}
_FILE_KEYS = {"format_version": int, "env": str, "policies": list, "seeds": list, "set": dict, "sweep": dict}
_FILE_KEYS |= {"metric": str, "reference": str}


def _items(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    items = [""]
    depth = 0
    for letter in text:
        depth += (letter in "[(") - (letter in "])")
        if letter == "," and depth == 0:
            items.append("")
        else:
            items[-1] += letter
    return [item for item in items if item.strip()]


def _is_bracketed(text: str) -> bool:
    return text.startswith(("[", "(")) and text.endswith(("]", ")")) and len(_items(text)) == 1


def _value(key: str, text: str) -> Any:
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if key in RULES and RULES[key].takes_text:
        return text
    if _is_bracketed(text) or _items(text) not in ([text], []):
        return [_value(key, part) for part in _items(text[1:-1] if _is_bracketed(text) else text)]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _pairs(flag: str, texts: Iterable[str]) -> Iterable[tuple[str, str]]:
    for text in texts:
        key, equals, value = text.partition("=")
        if not (equals and key.strip() and value.strip()):
            raise ValueError(f"{flag} takes KEY=VALUE, got {text!r}")
        yield key.strip(), value


def read_settings(texts: Iterable[str]) -> dict[str, Any]:
    """From `--set KEY=VALUE`. A value with commas is a list."""
    return {key: _value(key, value) for key, value in _pairs("--set", texts)}


def read_sweeps(texts: Iterable[str]) -> dict[str, list[Any]]:
    """From `--sweep KEY=V1,V2`. A value that is itself a list goes in brackets."""
    return {key: [_value(key, part) for part in _items(values)] for key, values in _pairs("--sweep", texts)}


def read_hyperparams(texts: Iterable[str]) -> dict[str, str]:
    """From `--hyperparams KEY:VALUE`, as RL Zoo takes them, or from KEY=VALUE."""
    return dict(_pairs("--hyperparams", (re.sub(r"^(\w+):", r"\1=", text) for text in texts)))


def read_seeds(texts: Iterable[str]) -> list[int]:
    """Each text is a seed, or a range such as 0-9."""
    found: list[int] = []
    for text in ",".join(texts).split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
        if not match or not 0 <= int(match[2] or match[1]) - int(match[1]) < 10**5:
            raise ValueError(f"--seeds takes whole numbers from 0, or ranges such as 0-9; got {text!r}")
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return found


def benchmark_file(path: Path) -> dict[str, Any]:
    """A benchmark's TOML config. One without `format_version` is of version 1."""
    try:
        encoding = encoding_of(path.read_bytes())
        if not encoding.startswith("utf"):  # A guessed code page would garble paths and names.
            raise ValueError("it is in a legacy code page: save it as UTF-8")
        content = tomllib.loads(path.read_text(encoding).lstrip("\ufeff"))
        if not content:
            raise ValueError("it is empty")
    except ValueError as error:
        raise ValueError(f"config {path}: {error}") from None
    version = content.get("format_version", 1)
    if not isinstance(version, int):
        raise ValueError(
            f"config {path}: format_version must be a whole number without quotes, got {version!r}"
        )
    if version != 1:
        raise ValueError(f"config {path} has format version {version}: upgrade csn-gym")
    for key, value in content.items():
        if key not in _FILE_KEYS:
            raise ValueError(
                f"config {path} has the unknown key {key!r}; {suggestion(key, _FILE_KEYS)} "
                "The env's keywords go under [set]"
            )
        if not isinstance(value, _FILE_KEYS[key]):
            raise ValueError(f"config {path}: {key} must be a {_FILE_KEYS[key].__name__}, got {value!r}")
    return content
