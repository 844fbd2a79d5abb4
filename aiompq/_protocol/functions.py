"""What a function brings with it, apart from its body, and what tells two lambdas apart."""

from __future__ import annotations

import ast
import copy
import dis
import functools
import linecache
import pickle
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

_first_seen: WeakKeyDictionary[FunctionType, dict[str, Any]] = WeakKeyDictionary()


def is_named(named: Any) -> bool:
    """Whether pickle finds this function or class by its name, and so sends no code."""
    found: Any = sys.modules.get(getattr(named, "__module__", None) or "")
    for name in named.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is named


def carried_values(fn: FunctionType) -> dict[str, Any]:
    """Of a lambda or nested function, under the words that a refusal uses for them."""
    code, values = fn.__code__, _defaults(fn)
    for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            if cell.cell_contents is not fn:
                values[f"variable {name}"] = cell.cell_contents
    for name in _global_names(code) & fn.__globals__.keys():
        value = fn.__globals__[name]
        # Calling another helper or module is an edit of the body, unless the name is an alias.
        is_helper = callable(value) and getattr(value, "__qualname__", None) == name
        if not (is_helper or isinstance(value, ModuleType)):
            values[f"global {name}"] = value
    values |= {f"attribute {name}": value for name, value in vars(fn).items()}
    if code.co_name == "<lambda>":
        values["text"] = _lambda_text(code, code.co_filename)
    return values


def defaults_at_first_sight(fn: FunctionType) -> dict[str, Any]:
    """Of a function that travels by name. A default may be a cache, which local jobs then fill."""
    if fn not in _first_seen:
        _first_seen[fn] = {}
        for name, value in _defaults(fn).items():
            with suppress(Exception):  # such as an open file, which is no input
                pickle.dumps(value, 5, buffer_callback=lambda buffer: False)
                _first_seen[fn][name] = copy.deepcopy(value)
    return _first_seen[fn]


def _defaults(fn: FunctionType) -> dict[str, Any]:
    names = fn.__code__.co_varnames[: fn.__code__.co_argcount]
    positional = zip(reversed(names), reversed(fn.__defaults__ or ()), strict=False)
    return {f"default {n}": v for n, v in (*positional, *(fn.__kwdefaults__ or {}).items())}


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


@functools.lru_cache(1024)
def _global_names(code: CodeType) -> frozenset[str]:
    steps = (step for part in _with_nested(code) for step in dis.get_instructions(part))
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


@functools.lru_cache(1024)
def _lambda_text(code: CodeType, filename: str) -> object:
    """A lambda has no name, so it is known by what it says, wherever in the file that stands.

    Without the source that it was compiled from, its bytecode serves, for one version of Python.
    """
    lambdas, codes = _parse("".join(linecache.getlines(filename)))
    if code not in codes:
        linecache.checkcache(filename)
        lambdas, codes = _parse("".join(linecache.getlines(filename)))
    spans = [span for span in code.co_positions() if None not in span and span[2:] != (0, 0)]
    around = [node for node in lambdas if any(_contains(node.body, span) for span in spans)]
    if around and code in codes:
        return ast.unparse(max(around, key=lambda node: (node.lineno, node.col_offset)))
    return [
        (part.co_code, part.co_names, part.co_varnames, part.co_freevars, _constants(part))
        for part in _with_nested(code)
    ]


def _constants(code: CodeType) -> list[object]:
    return [constant for constant in code.co_consts if not isinstance(constant, CodeType)]


def _contains(node: Any, span: Any) -> bool:
    line, end_line, column, end_column = span
    starts_inside = (node.lineno, node.col_offset) <= (line, column)
    return bool(starts_inside and (end_line, end_column) <= (node.end_lineno, node.end_col_offset))


@functools.lru_cache(8)
def _parse(source: str) -> tuple[list[ast.Lambda], frozenset[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            module = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], frozenset()
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return lambdas, frozenset(_with_nested(module))
