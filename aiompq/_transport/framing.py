"""The layout of a frame on the wire.

A frame begins with a head of at most `HEAD_BYTES`: a header, and the body if it fits and there
are no buffers. Otherwise parts follow: first the buffers' sizes with the body, then each buffer.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from pickle import PickleBuffer
from typing import NamedTuple
from zlib import crc32

from .._errors import DamagedFrame

HEAD_BYTES = 64 * 1024

_MAGIC = b"MPQ"
_VERSION = 1
_INLINE, _IN_PARTS = 0, 1
_HEADER = struct.Struct("<3sBBI")  # magic, version, layout, checksum of the rest of the head
_PLAN = struct.Struct("<QQQ")
INLINE_BYTES = HEAD_BYTES - _HEADER.size


class Plan(NamedTuple):
    """The parts that follow a head."""

    first_part_bytes: int
    buffer_count: int
    buffer_bytes: int


def pack_inline(body: bytes) -> bytes:
    return _HEADER.pack(_MAGIC, _VERSION, _INLINE, crc32(body, _INLINE)) + body


def pack_parts(body: bytes, buffers: Sequence[PickleBuffer]) -> tuple[bytes, list[memoryview]]:
    views = [buffer.raw() for buffer in buffers]
    sizes = [view.nbytes for view in views]
    first = struct.pack(f"<{len(sizes)}Q", *sizes) + body
    plan = _PLAN.pack(len(first), len(sizes), sum(sizes))
    head = _HEADER.pack(_MAGIC, _VERSION, _IN_PARTS, crc32(plan, _IN_PARTS)) + plan
    return head, [memoryview(first), *views]


def unpack_head(sender: int, head: memoryview) -> bytes | Plan:
    """The body, or the plan of the parts that hold it."""
    if len(head) < _HEADER.size:
        raise DamagedFrame(sender, f"it has only {len(head)} bytes")
    magic, version, layout, checksum = _HEADER.unpack_from(head)
    if magic != _MAGIC:
        raise DamagedFrame(sender, f"it begins with {magic!r}")
    if version != _VERSION:
        raise DamagedFrame(sender, f"it has protocol version {version}, not {_VERSION}")
    rest = bytes(head[_HEADER.size :])
    if crc32(rest, layout) != checksum:
        raise DamagedFrame(sender, "its checksum is wrong")
    if layout == _INLINE:
        return rest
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
