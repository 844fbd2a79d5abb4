"""A digest that is the same for equal values, in any process.

A pickle is not: it depends on the order of sets and on which objects happen to be identical.
Journals store these digests, so a change here is a change of the journal's format.
"""

from __future__ import annotations

import copyreg
import marshal
from hashlib import sha256
from types import FunctionType, ModuleType
from typing import Any

from .._job import function_name
from .payload import Bulk, dump, is_importable

DIGEST_BYTES = 16

_ATOMS = frozenset({int, float, complex, bool, type(None), str, bytes})


class KnowsItsDigest:
    """Base of handles that stand for a value which they do not carry."""

    __slots__ = ()

    def _content_digest(self) -> bytes:
        raise NotImplementedError


def digest(value: object) -> bytes:
    try:
        form = _form(value, {})
    except Exception:
        payload = dump(value, "the digest of", type(value).__name__)
        form = b"".join(payload.parts) if isinstance(payload, Bulk) else payload
    return sha256(form).digest()[:DIGEST_BYTES]


def _form(value: Any, seen: dict[int, tuple[object, bytes]]) -> bytes:
    cls = type(value)
    # Version 2 of marshal writes neither references nor marks of interning.
    if cls in _ATOMS or (cls in (tuple, list) and _ATOMS.issuperset(map(type, value))):
        return marshal.dumps(value, 2)
    if id(value) not in seen:
        seen[id(value)] = value, b"cycle"
        hasher = sha256(function_name(cls).encode())
        for part in _parts(value, seen):
            hasher.update(part)
        seen[id(value)] = value, b"#" + hasher.digest()
    return seen[id(value)][1]


def _parts(value: Any, seen: dict[int, tuple[object, bytes]]) -> list[Any]:
    cls = type(value)
    if cls in (tuple, list):
        return [_form(member, seen) for member in value]
    if cls is dict:
        return sorted(_form(key, seen) + _form(member, seen) for key, member in value.items())
    if isinstance(value, (set, frozenset)):
        return sorted(_form(member, seen) for member in value)
    if isinstance(value, KnowsItsDigest):
        return [value._content_digest()]
    if isinstance(value, ModuleType):
        return [value.__name__.encode()]
    if isinstance(value, type) or is_importable(value):
        return [function_name(value).encode()]
    if cls is FunctionType:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [_form((function_name(value), value.__defaults__, cells), seen)]
    if cls.__name__ == "ndarray" and cls.__module__ == "numpy":
        head = _form((str(value.dtype), value.shape), seen)
        if value.dtype.kind in "biufc":
            return [head, value.ravel()]
        return [head, _form(value.tolist(), seen)]
    reduce = copyreg.dispatch_table.get(cls)
    recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [recipe.encode()]
    _, args, state, members, pairs = (*recipe, None, None, None)[:5]
    return [_form((args, state, list(members or ()), dict(pairs or ())), seen)]
