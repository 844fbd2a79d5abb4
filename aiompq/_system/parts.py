"""The parts of the system, and how others are put in their place."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .children import Children
from .clock import Clock
from .loops import EventLoops
from .machine import Machine
from .output import Output
from .process import Process
from .programs import Programs
from .segments import Segments
from .signals import Signals
from .threads import Threads


@dataclass
class System:
    clock: Clock = field(default_factory=Clock)
    threads: Threads = field(default_factory=Threads)
    loops: EventLoops = field(default_factory=EventLoops)
    signals: Signals = field(default_factory=Signals)
    process: Process = field(default_factory=Process)
    children: Children = field(default_factory=Children)
    programs: Programs = field(default_factory=Programs)
    segments: Segments = field(default_factory=Segments)
    machine: Machine = field(default_factory=Machine)
    output: Output = field(default_factory=Output)

    @contextmanager
    def replaced_by(self, other: System) -> Iterator[None]:
        """Use the other's parts during the block. No run may be under way at either end of it."""
        own_parts = dict(vars(self))
        vars(self).update(vars(other))
        try:
            yield
        finally:
            vars(self).update(own_parts)


system = System()
