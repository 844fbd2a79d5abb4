"""A digest that is the same for equal values, in any process and on any version of Python.

A pickle is not: it depends on the order of sets, on padding, and on which objects happen to be
identical. Journals store these digests, so a change here or in `anatomy.py` changes their format.

A value is a graph of parts. A part that leads to no cycle is hashed from its members. The parts
that are left are numbered in an order that does not depend on addresses, and hashed as one listing.
"""

from __future__ import annotations

import marshal
from collections.abc import Iterable
from hashlib import sha256
from typing import Any

from .._errors import SerializationError
from .anatomy import Order, dissect
from .known_digest import DIGEST_BYTES

__all__ = ["DIGEST_BYTES", "combine", "digest", "fingerprint"]

_ATOMS = frozenset({int, float, complex, bool, type(None), str, bytes})
_MOST_REFINEMENTS = 32


class _Part:
    __slots__ = ("form", "label", "members", "open", "order", "order_digest", "parents", "value")

    def __init__(self, value: object) -> None:
        self.value = value  # It is kept alive, because parts are found by `id`.
        self.label = self.form = self.order_digest = b""
        self.order = Order.FIXED
        self.members: list[_Part] = []
        self.parents: list[_Part] = []
        self.open = 0  # It counts the members that have not been hashed yet.


def digest(value: object) -> bytes:
    """What a job's submissions and tells are recognised by when it runs again."""
    return _digests(value, exact=False)


def fingerprint(value: object) -> bytes:
    """What a journal recognises a value by. It also counts the defaults of imported functions.

    Equal dicts in another order may or may not give another result. So the first `DIGEST_BYTES`
    ignore that order, and a value that has such dicts gets more bytes, which depend on it.
    """
    return _digests(value, exact=True)


def combine(*fingerprints: bytes) -> bytes:
    content = _hash([mark[:DIGEST_BYTES] for mark in fingerprints])
    order = [mark[DIGEST_BYTES:] for mark in fingerprints]
    return content + _hash(order) if any(order) else content


def _digests(value: object, exact: bool) -> bytes:
    if (form := _flat_form(value)) is not None:
        return sha256(form).digest()[:DIGEST_BYTES]
    try:
        parts = _take_apart(value, exact)
    except Exception as error:
        raise SerializationError(
            f"cannot compare a {type(value).__qualname__} by its content: {error!r}"
        ) from error
    acyclic = [part for part in parts if not part.open]
    # The list grows during the loop, so members come before their parents.
    for part in acyclic:
        while part.parents:
            parent = part.parents.pop()
            parent.open -= 1
            if not parent.open:
                acyclic.append(parent)
    content = _hash_graph(parts, acyclic, Order.INCIDENTAL)
    if exact and any(
        part.order_digest or (part.order is Order.INCIDENTAL and len(part.members) > 1)
        for part in parts
    ):
        for part in parts:
            part.label += part.order_digest
        return content + _hash_graph(parts, acyclic, Order.NONE)
    return content


def _flat_form(value: Any) -> bytes | None:
    cls = type(value)
    if cls in _ATOMS or (cls in (tuple, list) and _ATOMS.issuperset(map(type, value))):
        return marshal.dumps(value, 2)  # Version 2 writes no references and no marks of interning.
    return None


def _take_apart(root: object, exact: bool) -> list[_Part]:
    """Without recursion, so that depth is no limit. The root comes first."""
    parts = [_Part(root)]
    known = {id(root): parts[0]}
    for part in parts:
        part.label, members, part.order, part.order_digest = dissect(part.value, exact)
        for value in members:
            if (member := known.get(id(value))) is None:
                member = known[id(value)] = _Part(value)
                if (form := _flat_form(value)) is None:
                    parts.append(member)
                else:
                    member.form = form
                    member.open = -1
            part.members.append(member)
            if member.open >= 0:
                member.parents.append(part)
                part.open += 1
    return parts


def _hash(pieces: Iterable[bytes]) -> bytes:
    return sha256(marshal.dumps(list(pieces), 2)).digest()[:DIGEST_BYTES]


def _hash_part(part: _Part, ignored: Order) -> bytes:
    forms = [member.form for member in part.members]
    if part.order <= ignored:
        forms.sort()
    return b"#" + _hash([part.label, *forms])


def _hash_graph(parts: list[_Part], acyclic: list[_Part], ignored: Order) -> bytes:
    """The order of a part's members counts only if it is firmer than `ignored`."""
    for part in acyclic:
        part.form = _hash_part(part, ignored)
    if not parts[0].open:
        return parts[0].form[1:]
    _tell_apart([part for part in parts if part.open], ignored)
    visits = [parts[0]]
    numbers = {parts[0]: 0}
    listing = []
    for part in visits:
        members = part.members
        if part.order <= ignored:
            members = sorted(members, key=lambda m: (m.form, numbers.get(m, len(parts))))
        for member in members:
            if member.open > 0 and member not in numbers:
                numbers[member] = len(visits)
                visits.append(member)
        forms = [b"@%d" % numbers[m] if m.open > 0 else m.form for m in members]
        listing.append(_hash([part.label, *forms]))
    return _hash(listing)


def _tell_apart(cyclic: list[_Part], ignored: Order) -> None:
    """Colour refinement: each round, a part's form takes in its members' forms.

    This only serves to sort the members of sets. A tie that remains can make equal values differ,
    and so be refused, but never the reverse.
    """
    sets = [[m for m in part.members if m.open > 0] for part in cyclic if part.order <= ignored]
    colours = 0
    for part in cyclic:
        part.form = b""
    for _ in range(_MOST_REFINEMENTS):
        forms = [_hash_part(part, ignored) for part in cyclic]
        for part, form in zip(cyclic, forms, strict=True):
            part.form = form
        tied = any(len({m.form for m in members}) < len(members) for members in sets)
        if not tied or colours == (colours := len(set(forms))):
            return
