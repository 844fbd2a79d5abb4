"""Frames over one end of a socket pair, without blocking. A socket pair has no address or port."""

from __future__ import annotations

import errno
import select
import socket
import struct
from collections import deque
from collections.abc import Generator, Iterator
from itertools import islice

from .._system import system
from .._system.doorbell import Doorbell
from .._transport.base import Frame
from .._transport.buffers import BufferPool

# It has the rank at the far end, the size of the body, and the number of buffers.
_HEADER = struct.Struct("<IQI")
_READ_BYTES = 128 * 1024
_SOCKET_BYTES = 4 << 20
_MOST_BUFFERS_IN_A_SEND = 64


class Pipe:
    def __init__(self, end: socket.socket, doorbell: Doorbell | None = None) -> None:
        end.setblocking(False)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
        self.socket = end
        self._doorbell = doorbell
        if doorbell is not None:
            doorbell.watch(end)
        self.ended = False  # The other end has closed, and all that it sent has been read.
        self.unsent: deque[memoryview] = deque()
        self.moved = 0.0
        self.mid_frame = False
        self.unread = memoryview(b"")
        self._pool = BufferPool()
        self._frames = self._read_frames()

    def send(self, frame: Frame) -> None:
        views = [memoryview(buffer).cast("B") for buffer in frame.buffers]
        sizes = struct.pack(f"<{len(views)}Q", *map(len, views))
        header = _HEADER.pack(frame.peer, len(frame.body), len(views))
        self.unsent.append(memoryview(header + sizes + frame.body))
        self.unsent += filter(len, views)
        self.flush()

    def flush(self) -> None:
        try:
            sent = self.socket.sendmsg(self._next_send(), (), getattr(socket, "MSG_NOSIGNAL", 0))
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno in (errno.ENOBUFS, errno.ENOMEM):
                return  # The system is short of memory for the moment.
            if not isinstance(error, ConnectionError) and error.errno != errno.ENOTCONN:
                raise
            # The reading side finds out that the other end has gone.
            return self.unsent.clear()
        while self.unsent and sent >= len(self.unsent[0]):
            sent -= len(self.unsent.popleft())
        if self.unsent:
            self.unsent[0] = self.unsent[0][sent:]
            self.moved = system.clock.now()

    def receive(self) -> Frame | None:
        if self.unsent:
            self.flush()
        return None if self.ended else next(self._frames)

    def wait(self, seconds: float) -> None:
        """It ends early when there is something to read, or room to send."""
        if not self.unread:
            poll = system.children.poll()
            poll.register(self.socket, select.POLLIN | (select.POLLOUT if self.unsent else 0))
            poll.poll(1000 * seconds)

    def close(self) -> None:
        self.ended = True
        self._frames.close()
        if self._doorbell is not None:
            self._doorbell.forget(self.socket)
        self.socket.close()

    def _next_send(self) -> Iterator[memoryview]:
        """No more than the socket can hold, because macOS refuses a send of 2 GiB outright."""
        room = _SOCKET_BYTES
        for view in islice(self.unsent, _MOST_BUFFERS_IN_A_SEND):
            if len(view) >= room:
                yield view[:room]
                return
            yield view
            room -= len(view)

    def _read_frames(self) -> Generator[Frame | None, None, None]:
        while True:
            # No variable holds the frame, or this generator would keep its buffers alive.
            yield (yield from self._read_frame())

    def _read_frame(self) -> Generator[None, None, Frame]:
        header = yield from self._read(_HEADER.size)
        rank, body_bytes, buffer_count = _HEADER.unpack(header)
        self.mid_frame = True
        table = yield from self._read(8 * buffer_count)
        body = yield from self._read(body_bytes)
        buffers = []
        for size in struct.unpack(f"<{buffer_count}Q", table):
            buffers.append((yield from self._read(size)))
        self.mid_frame = False
        return Frame(rank, body, buffers)

    def _read(self, size: int) -> Generator[None, None, memoryview]:
        target = self._pool.take(size)
        filled = 0
        while filled < size:
            if self.unread:
                count = min(len(self.unread), size - filled)
                target[filled : filled + count] = self.unread[:count]
                self.unread = self.unread[count:]
                filled += count
                continue
            try:
                if size - filled < _READ_BYTES:
                    self.unread = memoryview(self.socket.recv(_READ_BYTES))
                    self.ended = not self.unread
                else:
                    count = self.socket.recv_into(target[filled:])
                    filled += count
                    self.ended = not count
                    self.moved = system.clock.now()
            except BlockingIOError:
                yield
            except OSError:
                self.ended = True
            if self.ended:
                yield
        return target
