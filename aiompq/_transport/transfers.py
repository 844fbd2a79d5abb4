"""Frames that take more than one MPI request, advanced a little at each poll."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterable, Iterator

from mpi4py import MPI

from .base import Frame
from .buffers import BufferPool
from .framing import Plan, unpack_first_part

HEAD_TAG = 1
PART_TAG = 2

# MPI may copy a whole message inside one Test. Chunks keep that call short, and keep every count
# far below 2**31.
SLICE_BYTES = 1024 * 1024
_SEND_WINDOW = 8
_RECEIVE_WINDOW = 2


def _slices(parts: Iterable[memoryview]) -> Iterator[memoryview]:
    for part in parts:
        for start in range(0, len(part), SLICE_BYTES):
            yield part[start : start + SLICE_BYTES]


class Outbound:
    """What has yet to leave for one rank, in order."""

    def __init__(self, comm: MPI.Intracomm, rank: int) -> None:
        self._comm = comm
        self._rank = rank
        self.moved = 0.0
        self.waiting: deque[tuple[bytes | memoryview, int]] = deque()
        self.requests: deque[MPI.Request] = deque()

    def __len__(self) -> int:
        return len(self.waiting) + len(self.requests)

    def add(self, head: bytes, parts: list[memoryview]) -> None:
        self.waiting.append((head, HEAD_TAG))
        self.waiting.extend((piece, PART_TAG) for piece in _slices(parts))

    def advance(self) -> bool:
        """Returns whether anything was completed."""
        requests = self.requests
        moved = False
        while requests and requests[0].Test():
            requests.popleft()
            moved = True
        while self.waiting and len(requests) < _SEND_WINDOW:
            data, tag = self.waiting.popleft()
            requests.append(self._comm.Isend((data, MPI.BYTE), self._rank, tag))
        return moved


class Inbound:
    """A large frame arriving from one rank, and the heads that have come in behind it."""

    def __init__(self, comm: MPI.Intracomm, rank: int, pool: BufferPool) -> None:
        self._comm = comm
        self._rank = rank
        self._pool = pool
        self._steps: Iterator[Frame | bool] = self._receive_all()
        self.moved = 0.0
        self.heads: deque[bytes | Plan] = deque()
        self.requests: deque[MPI.Request] = deque()

    def advance(self) -> Frame | bool:
        """A frame if one is complete; otherwise, whether anything moved."""
        return next(self._steps)

    def _receive_all(self) -> Iterator[Frame | bool]:
        while True:
            head = self.heads[0]
            if isinstance(head, bytes):
                frame = Frame(self._rank, head, ())
            else:
                first = self._pool.take(head.first_part_bytes)
                yield from self._fill([first])
                body, sizes = unpack_first_part(self._rank, head, first)
                buffers = [self._pool.take(size) for size in sizes]
                yield from self._fill(buffers)
                frame = Frame(self._rank, body, buffers)
            self.heads.popleft()
            yield frame

    def _fill(self, parts: list[memoryview]) -> Generator[bool, None, None]:
        slices = deque(_slices(parts))
        requests = self.requests
        while slices or requests:
            while slices and len(requests) < _RECEIVE_WINDOW:
                buffer = slices.popleft(), MPI.BYTE
                requests.append(self._comm.Irecv(buffer, self._rank, PART_TAG))
            moved = requests[0].Test()
            if moved:
                requests.popleft()
            if slices or requests:
                yield moved

    def close(self) -> None:
        # The generator refers back to this object, and would pin the last frame's buffers.
        self._steps = iter(())
