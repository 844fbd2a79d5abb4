"""What the boss tells its observers. With none attached, that costs a loop over an empty list."""

from __future__ import annotations

from .._job import Info
from .._protocol.payload import Value
from .._scheduler.work import Chunk, Lane


class Observer:
    """Called on the event loop. A chunk is only lent: the scheduler goes on changing it.

    Jobs that were withdrawn while a worker held them are reported too, with `chunk.withdrawn` set.
    """

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        """`parents` is None for jobs from the boss."""

    def assigned(self, rank: int, sent: float, was_idle: bool) -> None:
        """A batch has left for this worker, no earlier than `sent`."""

    def running(self, rank: int, chunk: Chunk) -> None:
        """The chunk's first job is the one that this worker runs. May be repeated."""

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        pass

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        """One job has failed or, with no `error`, has stopped because it was withdrawn."""

    def dropped(self, chunk: Chunk) -> None:
        """These jobs were at or below their queue's floor."""

    def abandoned(self, lane: Lane, input_unread: bool) -> None:
        """A lane is ending before its jobs have. They are withdrawn next."""

    def resumed(self, done: int, failed: int) -> None:
        """A journal has stood in for this many jobs."""

    def process_crashed(self, rank: int, function: str, cause: str) -> None:
        """That worker's child has died in a job, which may now run again."""

    def worker_lost(self, rank: int) -> None:
        pass

    def clock(self, rank: int, now: float) -> None:
        pass

    def frame_ended(self) -> None:
        pass

    def tick(self, now: float, info: Info) -> None:
        pass

    def close(self, error: BaseException | None) -> None:
        """`error` is what the boss ends with."""
