"""Bring a stored record of format version 1 up to today's, as it is opened. No file is rewritten.

This is the only module that knows what earlier releases wrote.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

Record = dict[str, Any]

# What version 1 meant by a keyword that was not given, where the default has changed since.
_OF_BANDWIDTH = {"noise_dbm": -102.0}
_OF_SIZES = {"fetch_by_size": False}
_OF_LOGS = {"trace_foresight": True, "trace_na_as_name": True}
_OF_CHANNELS = {"channel_axes": "...,points,sbs,antennas", "channel_scale_db": 0.0}
_BUILT_IN = "none random uc lru lru-empty lfu fifo femto popular optimizer priced gac oracle belady".split()  # noqa: SIM905
_CHANGING = ("dynamic", "dense-dynamic", "costly-refill", "CSN-Cache-Dynamic-v0")
_HISTORY_DECAYS = dict.fromkeys(_CHANGING, 0.7) | {"churn": 0.95, "dense-churn": 0.95}


def _defaults(keywords: Mapping[str, Any]) -> Record:
    """The old defaults that make a difference in this world."""
    found: Record = {}
    if keywords.get("bandwidth_hz", 1e7) != 1e7:
        found |= _OF_BANDWIDTH
    has_sizes = isinstance(keywords.get("file_sizes"), list) or keywords.get("size_sigma")
    if has_sizes or keywords.get("trace") or keywords.get("demand"):
        found |= _OF_SIZES
    if keywords.get("trace"):
        found |= _OF_LOGS
    if keywords.get("channels") not in (None, "munich"):
        found |= _OF_CHANNELS
    return {name: value for name, value in found.items() if keywords.get(name, value) == value}


def _without_infinity(keywords: Mapping[str, Any]) -> Record:
    """Version 1 wrote it as a word that JSON lacks."""
    limit = keywords.get("fronthaul_limit_bps")
    if isinstance(limit, list):
        limit = ["inf" if each == math.inf else each for each in limit]
        return {**keywords, "fronthaul_limit_bps": limit}
    return {**keywords, "fronthaul_limit_bps": "inf"} if limit == math.inf else dict(keywords)


def _config(config: Mapping[str, Any], defaults: Record) -> Record:
    upgraded = defaults | _without_infinity(config)
    limit = upgraded.get("fronthaul_limit_bps")
    if limit == "inf" or (isinstance(limit, list) and set(limit) == {"inf"}):
        upgraded["fronthaul_limit_bps"] = None
    return upgraded


def _benchmark(record: Record, _: Collection[str]) -> Record:
    """None stands for a checksum that the release did not take."""
    defaults = [_defaults(config) for config in record["configs"]]
    is_our_id = record["env"].rpartition(":")[2].startswith("CSN-")
    missing = {
        "own_code": [{} if is_our_id else None for _ in defaults],
        "draws": [None for _ in defaults],
        "identities": {label: label for label in record["policies"] if label in _BUILT_IN},
        "files": dict.fromkeys(record["policies"]),
    }
    configs = list(map(_config, record["configs"], defaults))
    return missing | record | {"configs": configs, "defaults": defaults, "usual_reference": "optimizer"}


def _training(record: Record, recipe: Record, is_our_id: bool) -> Record:
    """What today's models hold of their training."""
    settings = recipe["settings"]
    usual = _HISTORY_DECAYS.get(settings.get("scenario", recipe["env"]), 1.0) if is_our_id else None
    history_decay = (record.get("config") or settings).get("history_decay", usual)
    if recipe.get("suite") or (recipe.get("random_worlds") and recipe.get("span")):
        history_decay = settings.get("history_decay")  # Without one, each world had its own.
    config = record.get("config", {})
    digest = record.get("world", {}).get(config.get("trace"))
    return {
        "wrappers": record.get("wrappers", [] if is_our_id else None),
        "history_decay": history_decay,
        "decay_was_set": "history_decay" in settings,
        "log": digest and [digest, *config["trace_part"]],
        "recipe": recipe,
    }


def _run(record: Record, _: Collection[str]) -> Record:
    recipe = dict(record["recipe"])
    is_our_id = recipe["env"].rpartition(":")[2].startswith("CSN-")
    if recipe["policy"] == "swaps" and not recipe.get("span"):  # It trained on the raw spaces.
        recipe["policy"] = "mlp"
    recipe["settings"] = _without_infinity(recipe["settings"])
    # A user's id may hold any keyword.
    all_defaults = _OF_BANDWIDTH | _OF_SIZES | _OF_LOGS | _OF_CHANNELS
    recipe["defaults"] = _defaults(recipe["settings"]) if is_our_id else all_defaults
    upgraded = record | {"recipe": recipe, "training": _training(record, recipe, is_our_id)}
    if "config" in record:
        upgraded["config"] = _config(record["config"], recipe["defaults"])
    return upgraded


def _weights(record: Record, arrays: Collection[str]) -> Record:
    """Version 1 did not name its network."""
    told_by = {"0.weight": "per-miss", "action_net.weight": "corrections", "home": "planning"}
    network = next((name for array, name in told_by.items() if array in arrays), "scores")
    upgraded = _run(record, ()) if "recipe" in record else dict(record)
    if "csn_training" in record:
        stated = {name: value for name, value in upgraded.pop("csn_training").items() if value is not None}
        upgraded["training"] |= stated
    return upgraded | {"network": network}


def upgraded(kind: str, record: Record, arrays: Collection[str] = ()) -> Record:
    """`arrays` are the names of those that are stored with the record."""
    steps = {"benchmark": _benchmark, "run": _run, "weights": _weights}
    if record["format_version"] > 1 or kind not in steps:
        return record
    return steps[kind](record, arrays) | {"format_version": 2}


def history_in_zip(attributes: Mapping[str, Any], has_own_reward: bool) -> Record:
    """Version 1 kept a run's history inside its checkpoint. At first, the least power was always best."""
    curve = attributes["csn_curve"]
    least_w = min(watts for _, watts in curve)
    best = {"merit": None if has_own_reward else -least_w, "power_w": least_w}
    return {"curve": curve, "baselines": attributes["csn_baselines"], **attributes.get("csn_best", best)}


def was_trained_further(attributes: Mapping[str, Any]) -> bool:
    """Whether a model of version 1 has learned since its run saved it. Its curve ends at that step."""
    curve = attributes.get("csn_curve")
    return bool(curve) and attributes["csn_curve"][-1][0] != attributes.get("num_timesteps")
