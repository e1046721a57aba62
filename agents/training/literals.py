"""Read a hyperparameter as RL Zoo's files hold it. No code is run."""

import ast
import re
from typing import Any

NAME = r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*"  # module:attribute
_WORDS = {"true": True, "false": False, "none": None, "null": None}
_MODULES = {"nn": "torch.nn", "th": "torch"}  # as RL Zoo calls them


def _literal(node: ast.expr | None) -> Any:
    match node:
        case ast.Call(func=ast.Name(id="dict"), args=[]):
            return {keyword.arg: _literal(keyword.value) for keyword in node.keywords}
        case ast.Dict():
            return dict(zip(map(_literal, node.keys), map(_literal, node.values), strict=True))
        case ast.List() | ast.Tuple():
            return [_literal(each) for each in node.elts]
        case ast.Name():
            return _WORDS.get(node.id.lower(), node.id)
        case ast.Attribute():
            package, dot, module = ast.unparse(node.value).partition(".")
            return f"{_MODULES.get(package, package)}{dot}{module}:{node.attr}"
    return ast.literal_eval(node or "")


def parsed(name: str, value: Any) -> Any:
    """A text as the value that it stands for, in the form that run.json holds."""
    if not isinstance(value, str):
        return value
    quoted = re.sub(rf"(?<==)\s*({NAME})", r"'\1'", value.strip())
    try:
        found = _literal(ast.parse(quoted, mode="eval").body)
    except (ValueError, SyntaxError, TypeError):
        if set(value) & set("([{"):
            raise ValueError(f"{name} takes numbers, text, lists and dicts; got {value!r}") from None
        return value.strip()
    return parsed(name, found) if isinstance(found, str) and found.startswith(("dict(", "{")) else found
