"""From the name of a keyword or a measure to the words and the unit on an axis."""

_UNITS = {"w": "W", "s": "s", "ms": "ms", "m": "m", "hz": "Hz", "db": "dB", "dbm": "dBm", "dbi": "dBi"}
_UNITS |= {"j": "J", "bps": "bit/s", "blocks": "blocks"}
_WORDS = {"n": "number of", "sbs": "SBSs", "sinr": "SINR", "max": "maximum"}
_PHRASES = {
    "bits_per_joule": "energy efficiency (bit/J)",
    "cache_fraction": "cache size (share of the library)",
    "cache_replaced": "data written to the caches (files)",
    "channel_error": "channel error (share of the gain)",
    "decision_s": "decision time (s)",
    "fronthaul_bps": "fronthaul load (bit/s)",
    "fronthaul_j_per_bit": "fronthaul energy (J/bit)",
    "load": "request probability per slot",
    "n_antennas": "antennas per SBS",
    "n_patterns": "number of preference patterns",
    "pilot_dbm": "pilot power times length (dBm)",
    "size_sigma": "spread of the log file size",
    "update_cost": "cost of a refill (fetches)",
}


def in_words(name: str) -> str:
    """A name that ends in its unit, such as a user's `delay_s`, needs no entry here."""
    *words, last = (_WORDS.get(word, word) for word in name.split("_"))
    return _PHRASES.get(name) or " ".join([*words, f"({_UNITS[last]})" if words and last in _UNITS else last])
