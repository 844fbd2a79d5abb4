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
    code = fn.__code__
    values = _defaults(fn)
    for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
        # The cell may be empty.
        with suppress(ValueError):
            if cell.cell_contents is not fn:
                values[f"variable {name}"] = cell.cell_contents
    for name in global_names(code) & fn.__globals__.keys():
        value = fn.__globals__[name]
        # Calling another helper or module is an edit of the body, unless the name is an alias.
        is_helper = callable(value) and getattr(value, "__qualname__", None) == name
        if not (is_helper or isinstance(value, ModuleType)):
            values[f"global {name}"] = value
    values |= {f"attribute {name}": value for name, value in vars(fn).items()}
    if code.co_name == "<lambda>":
        values["text"] = _lambda_text(code, code.co_filename)
    elif code.co_filename.startswith("<") and not code.co_filename.startswith(("<stdin", "<ipy")):
        # It was made by `exec` or `lambdify`, so its body is an input.
        values["text"] = _bytecode(code)
    elif place := _place_among_namesakes(code, code.co_filename):
        values["definition"] = place
    return values


def defaults_at_first_sight(fn: FunctionType) -> dict[str, Any]:
    """Of a function that travels by name. A default may be a cache, which local jobs then fill."""
    if fn not in _first_seen:
        _first_seen[fn] = {}
        values = _defaults(fn)
        if type(inner := getattr(fn, "__wrapped__", None)) is FunctionType:
            values |= defaults_at_first_sight(inner)
            for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
                # The cell may be empty.
                with suppress(ValueError):
                    if isinstance(cell.cell_contents, (int, float, str)):
                        values[f"variable {name} of its decorator"] = cell.cell_contents
        for name, value in values.items():
            # What cannot be pickled, such as an open file, is no input.
            with suppress(Exception):
                pickle.dumps(value, 5, buffer_callback=lambda buffer: False)
                _first_seen[fn][name] = copy.deepcopy(value)
    return _first_seen[fn]


def _defaults(fn: FunctionType) -> dict[str, Any]:
    names = fn.__code__.co_varnames[: fn.__code__.co_argcount]
    positional = zip(reversed(names), reversed(fn.__defaults__ or ()), strict=False)
    return {f"default {n}": v for n, v in (*positional, *(fn.__kwdefaults__ or {}).items())}


def with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from with_nested(constant)


@functools.lru_cache(1024)
def global_names(code: CodeType) -> frozenset[str]:
    steps = (step for part in with_nested(code) for step in dis.get_instructions(part))
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))


@functools.lru_cache(1024)
def _lambda_text(code: CodeType, filename: str) -> object:
    """A lambda has no name, so it is known by what it says, wherever in the file that stands.

    Without the source that it was compiled from, its bytecode serves, for one version of Python.
    """
    lambdas, twins = _find_in_source(code, filename)
    for twin in twins:
        spans = [span for span in twin.co_positions() if None not in span and span[2:] != (0, 0)]
        around = [node for node in lambdas if any(_contains(node.body, span) for span in spans)]
        if around and _bytecode(twin) == _bytecode(code):
            return ast.unparse(max(around, key=lambda node: (node.lineno, node.col_offset)))
    return _bytecode(code)


@functools.lru_cache(1024)
def _place_among_namesakes(code: CodeType, filename: str) -> int:
    """A factory may define a function of the same name in each of its branches."""
    twins = sorted(_find_in_source(code, filename)[1], key=lambda twin: twin.co_firstlineno)
    return next((n for n, twin in enumerate(twins) if _bytecode(twin) == _bytecode(code)), 0)


def _find_in_source(code: CodeType, filename: str) -> tuple[list[ast.Lambda], list[CodeType]]:
    """The file's lambdas, and its functions of this name. It may have been edited since import."""
    lambdas, codes = _parse("".join(linecache.getlines(filename)))
    twins = [twin for twin in codes if twin.co_qualname == code.co_qualname]
    return lambdas, sorted(twins, key=lambda twin: twin != code)


def _bytecode(code: CodeType) -> list[object]:
    def constants(part: CodeType) -> list[object]:
        return [(type(c), c) for c in part.co_consts if not isinstance(c, CodeType)]

    return [
        (part.co_code, part.co_names, part.co_varnames, part.co_freevars, constants(part))
        for part in with_nested(code)
    ]


def _contains(node: Any, span: Any) -> bool:
    line, end_line, column, end_column = span
    starts_inside = (node.lineno, node.col_offset) <= (line, column)
    return bool(starts_inside and (end_line, end_column) <= (node.end_lineno, node.end_col_offset))


@functools.lru_cache(8)
def _parse(source: str) -> tuple[list[ast.Lambda], list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            module = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], []
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return lambdas, list(with_nested(module))
