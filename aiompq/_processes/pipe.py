"""Frames over one end of a socket pair, without blocking. A socket pair has no address or port."""

from __future__ import annotations

import socket
import struct
from collections import deque
from collections.abc import Generator, Sequence
from itertools import islice
from typing import Any

from .._system import system
from .._transport.base import Frame
from .._transport.buffers import BufferPool

_HEADER = struct.Struct("<IQI")  # the rank at the far end, the body's size, the number of buffers
_READ_BYTES = 128 * 1024
_SOCKET_BYTES = 4 << 20


class Pipe:
    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        self.socket = end
        self.ended = False  # the other end has closed, and all that it sent has been read
        self.unsent: deque[memoryview] = deque()
        self.moved = 0.0
        self.mid_frame = False
        self.unread = memoryview(b"")
        self._pool = BufferPool()
        self._frames = self._read_frames()

    def send(self, rank: int, body: bytes | memoryview, buffers: Sequence[Any]) -> None:
        views = [memoryview(buffer).cast("B") for buffer in buffers]
        sizes = struct.pack(f"<{len(views)}Q", *map(len, views))
        self.unsent.append(memoryview(_HEADER.pack(rank, len(body), len(views)) + sizes + body))
        self.unsent += filter(len, views)
        self.flush()

    def flush(self) -> None:
        try:
            sent = self.socket.sendmsg(
                islice(self.unsent, 64), (), getattr(socket, "MSG_NOSIGNAL", 0)
            )
        except BlockingIOError:
            return
        except OSError:
            return self.unsent.clear()  # the reading side finds out that the other has gone
        while self.unsent and sent >= len(self.unsent[0]):
            sent -= len(self.unsent.popleft())
        if self.unsent:
            self.unsent[0], self.moved = self.unsent[0][sent:], system.clock.now()

    def receive(self) -> Frame | None:
        if self.unsent:
            self.flush()
        return None if self.ended else next(self._frames)

    def close(self) -> None:
        self.ended = True
        self._frames.close()
        self.socket.close()

    def _read_frames(self) -> Generator[Frame | None, None, None]:
        while True:
            rank, size, count = _HEADER.unpack((yield from self._read(_HEADER.size)))
            self.mid_frame = True
            sizes = struct.unpack(f"<{count}Q", (yield from self._read(8 * count)))
            body, buffers = (yield from self._read(size)), []
            for size in sizes:
                buffers.append((yield from self._read(size)))
            self.mid_frame, frames = False, [(rank, body, buffers)]
            del body, buffers  # or this generator would keep them alive
            yield frames.pop()

    def _read(self, size: int) -> Generator[None, None, memoryview]:
        target, filled = self._pool.take(size), 0
        while filled < size:
            if self.unread:
                count = min(len(self.unread), size - filled)
                target[filled : filled + count], self.unread = (
                    self.unread[:count],
                    self.unread[count:],
                )
                filled += count
                continue
            try:
                if size - filled < _READ_BYTES:
                    self.unread = memoryview(self.socket.recv(_READ_BYTES))
                    self.ended = not self.unread
                else:
                    count = self.socket.recv_into(target[filled:])
                    filled, self.ended, self.moved = filled + count, not count, system.clock.now()
            except BlockingIOError:
                yield
            except OSError:
                self.ended = True
            if self.ended:
                yield
        return target
