"""The digests of journal format 1, which such journals are still matched by. Never change them."""

from __future__ import annotations

import copyreg
import marshal
from collections.abc import Mapping
from hashlib import sha256
from types import FunctionType, ModuleType
from typing import Any

from .._job import function_name
from .known_digest import DIGEST_BYTES, KnowsItsDigest
from .payload import Bulk, dump, is_importable

_ATOMS = frozenset({int, float, complex, bool, type(None), str, bytes})


def old_digest(value: object, shares: Mapping[bytes, bytes]) -> bytes:
    """`shares` has the old digest of each shared value, by its present one."""
    try:
        form = _Walk(shares).form(value)
    except Exception:
        payload = dump(value, "the digest of", type(value).__name__)
        form = b"".join(payload.parts) if isinstance(payload, Bulk) else payload
    return sha256(form).digest()[:DIGEST_BYTES]


class _Walk:
    def __init__(self, shares: Mapping[bytes, bytes]) -> None:
        self._shares = shares
        self._seen: dict[int, tuple[object, bytes]] = {}

    def form(self, value: Any) -> bytes:
        cls = type(value)
        seen = self._seen
        if cls in _ATOMS or (cls in (tuple, list) and _ATOMS.issuperset(map(type, value))):
            return marshal.dumps(value, 2)
        if id(value) not in seen:
            seen[id(value)] = value, b"cycle"
            hasher = sha256(function_name(cls).encode())
            for part in self._parts(value):
                hasher.update(part)
            seen[id(value)] = value, b"#" + hasher.digest()
        return seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        cls = type(value)
        form = self.form
        if cls in (tuple, list):
            return [form(member) for member in value]
        if cls is dict:
            return sorted(form(key) + form(member) for key, member in value.items())
        if isinstance(value, (set, frozenset)):
            return sorted(form(member) for member in value)
        if isinstance(value, KnowsItsDigest):
            return [self._shares.get(value._digest(), value._digest())]
        if isinstance(value, ModuleType):
            return [value.__name__.encode()]
        if isinstance(value, type) or is_importable(value):
            return [function_name(value).encode()]
        if cls is FunctionType:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return [form((function_name(value), value.__defaults__, cells))]
        if cls.__name__ == "ndarray" and cls.__module__ == "numpy":
            head = form((str(value.dtype), value.shape))
            return [head, value.ravel() if value.dtype.kind in "biufc" else form(value.tolist())]
        reduce = copyreg.dispatch_table.get(cls)
        recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return [recipe.encode()]
        _, args, state, members, pairs = (*recipe, None, None, None)[:5]
        return [form((args, state, list(members or ()), dict(pairs or ())))]
