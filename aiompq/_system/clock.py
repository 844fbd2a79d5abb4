"""The one clock. An event loop's timers run on the same time."""

from __future__ import annotations

import time
from collections.abc import Callable


class Clock:
    def __init__(self) -> None:
        # The seconds since some moment of this host. They never go back.
        self.now: Callable[[], float] = time.monotonic
        self.sleep: Callable[[float], None] = time.sleep
        # Unlike `now`, it means the same on another host.
        self.since_the_epoch: Callable[[], float] = time.time
