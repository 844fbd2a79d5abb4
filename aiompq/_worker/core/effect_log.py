"""Keeps a job that runs again from doing twice what its earlier runs have done."""

from __future__ import annotations

import functools
from collections import Counter, deque
from collections.abc import Callable

from ..._errors import Diverged
from ..._protocol.known_digest import DIGEST_BYTES
from ..._protocol.messages import Effects, History, ShedPoint


class EffectLog:
    """Effects are matched by digest, in any order: a set may iterate differently this time."""

    def __init__(self, history: History) -> None:
        digests = history.digests
        self.old_shares = history.old_shares
        starts = range(0, len(digests), DIGEST_BYTES)
        self._accepted = Counter(digests[start : start + DIGEST_BYTES] for start in starts)
        self._unmatched = len(starts)
        self._old_sheds = deque(history.sheds)
        self._new_sheds: list[ShedPoint] = []
        self._new_digests = bytearray()

    @property
    def replaying(self) -> bool:
        """A new shed now would hand out items whose effects have already been counted."""
        return bool(self._unmatched or self._old_sheds)

    def is_repeat(self, mark: bytes) -> bool:
        if self._unmatched and self._accepted[mark]:
            self._accepted[mark] -= 1
            self._unmatched -= 1
            return True
        self._new_digests += mark
        return False

    @property
    def next_old_shed(self) -> ShedPoint | None:
        return self._old_sheds[0] if self._old_sheds else None

    def repeat_shed_at(self, walk: int, step: int) -> int:
        """Returns how many items an earlier run has shed at this point."""
        shed = self.next_old_shed
        if shed is None or (shed.walk, shed.step) != (walk, step):
            return 0
        return self._old_sheds.popleft().items

    def note_shed(self, shed: ShedPoint) -> None:
        self._new_sheds.append(shed)

    def take_news(self) -> Effects | None:
        if not (self._new_digests or self._new_sheds):
            return None
        news = Effects(bytes(self._new_digests), self._new_sheds)
        self._new_digests = bytearray()
        self._new_sheds = []
        return news

    def check_complete(self, function: str) -> None:
        if self.replaying:
            raise Diverged(
                f"{function} behaved differently when it was run again: it did not repeat "
                f"{self._unmatched or 'some'} of the submissions and tells of its earlier run, "
                "which have been counted. If it draws random numbers or prunes, give it "
                "`.options(atomic=True)` from its first run on, and so with a new journal. "
                "Otherwise keep clocks and ranks out of what it sends."
            )


def effect_digest(effect: object, effect_log: EffectLog | None) -> bytes:
    if effect_log is None or effect_log.old_shares is None:
        return _digest_function()(effect)
    from ..._protocol.old_digest import old_digest

    return old_digest(effect, effect_log.old_shares)


@functools.cache
def _digest_function() -> Callable[[object], bytes]:
    """A worker process starts sooner without its imports, and most jobs have no effects."""
    from ..._protocol.digest import digest

    return digest
