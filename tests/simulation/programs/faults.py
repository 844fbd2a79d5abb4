"""Lets a launch's faults strike."""

import signal
from collections import Counter
from functools import partial
from itertools import repeat

from aiompq._protocol.codec import decode

from ..world.kernel import name_of, never
from .plans import Cue, Mishap

_SECONDS_FOR_A_WRITE = 0.22


class Faults:
    def __init__(self, ledger, launcher):
        self._ledger = ledger
        self._kernel = ledger.kernel
        self._launcher = launcher
        self._counts = Counter()
        self._kinds_sent = set()
        self._watches_messages = any(fault.cue is Cue.NEW_MESSAGE for fault in ledger.launch.faults)
        ledger.on_cue = self._on_cue
        self._set_off(Cue.EVENT, [])

    def on_frame(self, rank, body):
        if self._watches_messages:
            for message in decode(0, body, repeat(b"")):
                is_new = type(message) not in self._kinds_sent
                self._kinds_sent.add(type(message))
                if is_new and self._counts[Cue.EVENT]:
                    self._on_cue(Cue.NEW_MESSAGE, self._launcher.ranks[rank : rank + 1])

    def on_journal_entry(self):
        """So a kill can come between any two entries, and not only between two writes."""
        self._counts[Cue.JOURNAL_ENTRY] += 1
        for fault in self._ledger.launch.faults:
            if (fault.cue, fault.count) == (Cue.JOURNAL_ENTRY, self._counts[Cue.JOURNAL_ENTRY]):
                self._kernel.note("stalls while the journal is written")
                self._ledger.delay(_SECONDS_FOR_A_WRITE)
                self._kernel.wait_in_c(never, timeout=_SECONDS_FOR_A_WRITE)
                self._strike(fault, [])
                self._kernel.call()

    def _on_cue(self, cue, others=()):
        self._counts[cue] += 1
        self._set_off(cue, [self._kernel.current.process, *others])

    def _set_off(self, cue, involved):
        for fault in self._ledger.launch.faults:
            if (fault.cue, fault.count) == (cue, self._counts[cue]):
                strike = partial(self._strike, fault, involved)
                self._kernel.at(self._kernel.now + fault.delay, strike)

    def _strike(self, fault, involved):
        kernel = self._kernel
        boss, *ranks = self._launcher.ranks
        living = [process for process in kernel.processes.values() if process.alive]
        children = [process for process in living if process.parent is not None]
        ranks = [rank for rank in ranks if rank.alive]

        def choose(processes):
            """Mostly one that has a part in what has just happened."""
            near = [p for p in processes if p in involved or p.parent in involved[1:]]
            return kernel.rng.choice(near if near and kernel.rng.random() < 0.7 else processes)

        match fault.mishap:
            case Mishap.HALT_BOSS:
                self._halt(boss, fault.seconds)
            case Mishap.HALT_WORKER if ranks or children:
                self._halt(choose(ranks + children), fault.seconds)
            case Mishap.SLOW_DISK:
                self._slow_down_the_disk(boss, fault.seconds)
            case Mishap.SLOW_TRANSFER:
                self._launcher.ends[0].slow_down = partial(self._slow_transfer, fault.seconds)
            case Mishap.KILL_CHILD if children:
                kernel.kill(choose(children), -signal.SIGKILL)
            case Mishap.KILL_WORKER if ranks:
                kernel.kill(choose(ranks), -signal.SIGKILL)
            case Mishap.KILL_BOSS:
                kernel.kill(boss, -signal.SIGKILL)
            case Mishap.KILL_ALL:
                self._launcher.kill_all()
            case Mishap.SIGNAL_WORKER if ranks or children:
                self._signal(choose(ranks + children), fault.signal)
            case Mishap.SIGNAL_BOSS | Mishap.SIGNAL_WORKER:
                self._signal(boss, fault.signal)
            case Mishap.SIGNAL_ALL:
                for process in living:
                    moment = kernel.now + 0.005 * kernel.rng.random()
                    kernel.at(moment, partial(self._signal, process, fault.signal))

    def _halt(self, process, seconds):
        self._kernel.note(f"{process.name} gets no processor for {seconds:.3f} s")
        self._ledger.delay(seconds)
        process.halted_until = max(process.halted_until, self._kernel.now + seconds)

    def _slow_down_the_disk(self, boss, seconds):
        self._kernel.note(f"the disk stalls for {seconds:.3f} s")
        self._ledger.disk_delay += seconds
        for thread in boss.threads:
            if thread.name.endswith("(journal)"):
                thread.stall_at_next_lock = seconds

    def _slow_transfer(self, seconds):
        self._kernel.note(f"a large frame takes {seconds:.3f} s to come")
        self._ledger.delay(seconds)
        return seconds

    def _signal(self, process, number):
        if process.alive:
            self._kernel.note(f"{process.name} receives {name_of(number)}")
            self._ledger.note_signal(process, number)
            self._kernel.send_signal(process, number)
