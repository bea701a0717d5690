"""A rule that branches on data cannot be called with symbols. It is printed from its source instead."""

import ast
import inspect
import re
from collections.abc import Callable
from pathlib import Path

SIGNS = {
    " <= ": " ≤ ",
    " >= ": " ≥ ",
    " == ": " = ",
    " != ": " ≠ ",
    " * ": " · ",
    "sum(": "Σ(",
    "np.inf": "∞",
}
SIGNS |= {"np.maximum": "max", "np.minimum": "min", "pyo.value": "", "(m, ": "("}


def as_written(rule: Callable) -> tuple[str, list[str]]:
    """What the rule returns, and a line for each name and helper that it uses."""
    node, definitions = _node(rule), []
    if isinstance(node, ast.Lambda):
        result = node.body
    else:
        *steps, last = node.body
        result, definitions = last.value, [_plain(step) for step in steps if isinstance(step, ast.Assign)]
    for name, helper in inspect.getclosurevars(rule).nonlocals.items():
        if inspect.isfunction(helper):
            value, inner = as_written(helper)
            arguments = ", ".join(list(inspect.signature(helper).parameters)[1:])
            definitions += [f"{name}({arguments}) = {value}", *inner]
    return _plain(result), definitions


def _node(rule: Callable) -> ast.Lambda | ast.FunctionDef:
    code = rule.__code__
    (found,) = (
        node
        for node in ast.walk(ast.parse(Path(code.co_filename).read_text("utf-8")))
        if isinstance(node, ast.Lambda | ast.FunctionDef)
        and min(each.lineno for each in (node, *getattr(node, "decorator_list", ()))) == code.co_firstlineno
        and tuple(each.arg for each in node.args.args) == code.co_varnames[: code.co_argcount]
    )
    return found


def _plain(node: ast.AST) -> str:
    text = re.sub(r"\bm\.", "", ast.unparse(node))
    text = re.sub(r"sum\(\((.* for .*?)\)\)$", r"sum(\1)", text)
    for sign, shown in SIGNS.items():
        text = text.replace(sign, shown)
    return text
