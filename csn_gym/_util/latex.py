"""Any text, in the ASCII that pdflatex sets without a package."""

import unicodedata

_SIGNS = {sign: "\\" + sign for sign in "&%$#_{}"}
_SIGNS |= {sign: "{" + sign + "}" for sign in "[*]"}  # After a line's end, they would be read as its options.
_SIGNS |= {"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "−": "$-$", "°": r"$^\circ$"}  # noqa: RUF001
_COMMANDS = "textbackslash textasciitilde textasciicircum textless textgreater textbar ss o O l L ae AE dag"
_SIGNS |= {sign: rf"\{name}{{}}" for sign, name in zip("\\~^<>|ßøØłŁæÆ†", _COMMANDS.split(), strict=True)}
_SYMBOLS = "pm times leq geq neq approx rightarrow infty cdot star"
_SIGNS |= {sign: rf"$\{name}$" for sign, name in zip("±×≤≥≠≈→∞·★", _SYMBOLS.split(), strict=True)}  # noqa: RUF001
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_LETTERS = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_SIGNS |= {sign: rf"$\{name}$" for sign, name in zip(_LETTERS, _GREEK.split(), strict=True)}
_COMBINING = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING, "`'^~=u.\"rHvc", strict=True))


def _sign(sign: str) -> str:
    if sign in _SIGNS or " " <= sign <= "~":
        return _SIGNS.get(sign, sign)
    parts = unicodedata.normalize("NFKD", sign)
    if parts == sign:
        return f"{{[}}U+{ord(sign):04X}{{]}}"
    if len(parts) == 2 and parts[1] in _ACCENTS:
        return rf"\{_ACCENTS[parts[1]]}{{{_sign(parts[0])}}}"
    plain = "".join(map(_sign, parts))
    shift = {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(sign).partition(" ")[0])
    return rf"${shift}{{\mbox{{\tiny {plain}}}}}$" if shift else plain


def escaped(text: str) -> list[str]:
    """One piece for each sign. A sign that LaTeX's own fonts lack is given by its number."""
    return [_sign(sign) for sign in unicodedata.normalize("NFC", " ".join(text.split()))]
