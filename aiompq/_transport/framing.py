"""The layout of a frame on the wire.

A small frame is a few heads, each a header and a piece of the body. A large one is one head with a
plan, and then parts: first the buffers' sizes with the body, then each buffer.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

from .._errors import DamagedFrame

# This is below every MPI's eager limit. A longer message would need its sender's help to arrive,
# and would block the one listener for as long as that sender is asleep or busy.
HEAD_BYTES = 4000
INLINE_BYTES = 64 * 1024

_MAGIC = b"MPQ"
# It covers this layout and the messages. Ranks of different versions refuse each other.
WIRE_VERSION = 4
_LAST_PIECE, _PIECE, _IN_PARTS = range(3)
# It has the magic, the version, the layout, and a checksum of the rest of the head.
_HEADER = struct.Struct("<3sBBI")
_PLAN = struct.Struct("<QQQ")
_PIECE_BYTES = HEAD_BYTES - _HEADER.size


class Plan(NamedTuple):
    """The parts that follow a head."""

    first_part_bytes: int
    buffer_count: int
    buffer_bytes: int


class Piece(NamedTuple):
    data: bytes


def pack_inline(body: bytes) -> list[bytes]:
    if len(body) <= _PIECE_BYTES:
        return [_head(_LAST_PIECE, body)]
    *pieces, last = (body[at : at + _PIECE_BYTES] for at in range(0, len(body), _PIECE_BYTES))
    return [*(_head(_PIECE, piece) for piece in pieces), _head(_LAST_PIECE, last)]


def _head(layout: int, rest: bytes) -> bytes:
    return _HEADER.pack(_MAGIC, WIRE_VERSION, layout, crc32(rest, layout)) + rest


def pack_parts(body: bytes, buffers: Sequence[memoryview]) -> tuple[bytes, list[memoryview]]:
    sizes = [buffer.nbytes for buffer in buffers]
    first = struct.pack(f"<{len(sizes)}Q", *sizes) + body
    plan = _PLAN.pack(len(first), len(sizes), sum(sizes))
    return _head(_IN_PARTS, plan), [memoryview(first), *buffers]


def unpack_head(sender: int, head: memoryview) -> bytes | Piece | Plan:
    """The body or its last piece, an earlier piece, or the plan of the parts that hold it."""
    if len(head) < _HEADER.size:
        raise DamagedFrame(sender, f"it has only {len(head)} bytes")
    magic, version, layout, checksum = _HEADER.unpack_from(head)
    if magic != _MAGIC:
        raise DamagedFrame(sender, f"it begins with {magic!r}")
    if version != WIRE_VERSION:
        raise DamagedFrame(sender, f"it has protocol version {version}, not {WIRE_VERSION}")
    rest = bytes(head[_HEADER.size :])
    if crc32(rest, layout) != checksum:
        raise DamagedFrame(sender, "its checksum is wrong")
    if layout == _LAST_PIECE:
        return rest
    if layout == _PIECE:
        return Piece(rest)
    if layout != _IN_PARTS or len(rest) != _PLAN.size:
        raise DamagedFrame(sender, "its layout is unknown")
    return Plan(*_PLAN.unpack(rest))


def unpack_first_part(sender: int, plan: Plan, part: memoryview) -> tuple[memoryview, list[int]]:
    """The body, and the sizes of the buffers."""
    table_bytes = 8 * plan.buffer_count
    if table_bytes > len(part):
        raise DamagedFrame(sender, "its table of buffers is cut short")
    sizes = list(struct.unpack_from(f"<{plan.buffer_count}Q", part))
    if sum(sizes) != plan.buffer_bytes:
        raise DamagedFrame(sender, "its buffers do not add up")
    return part[table_bytes:], sizes
