"""Lets a launch's faults strike."""

import signal
from functools import partial

from ..world.kernel import name_of
from .plans import Mishap


class Faults:
    def __init__(self, ledger, launcher):
        self._ledger = ledger
        self._kernel = ledger.kernel
        self._launcher = launcher
        self._events = -1
        ledger.on_event = self._count
        ledger.on_interruption = self._on_interruption
        self._count()

    def _count(self):
        self._events += 1
        self._set_off(self._events)

    def _on_interruption(self):
        if self._ledger.interruptions == 1:
            self._set_off(None)

    def _set_off(self, count):
        for fault in self._ledger.launch.faults:
            if fault.count == count:
                self._kernel.at(self._kernel.now + fault.delay, partial(self._strike, fault))

    def _strike(self, fault):
        kernel = self._kernel
        boss, *ranks = self._launcher.ranks
        living = [process for process in kernel.processes.values() if process.alive]
        children = [process for process in living if process.parent is not None]
        ranks = [rank for rank in ranks if rank.alive]
        match fault.mishap:
            case Mishap.HALT_BOSS:
                self._halt(boss, fault.seconds)
            case Mishap.HALT_WORKER if ranks or children:
                self._halt(kernel.rng.choice(ranks + children), fault.seconds)
            case Mishap.SLOW_DISK:
                self._slow_down_the_disk(boss, fault.seconds)
            case Mishap.KILL_CHILD if children:
                kernel.kill(kernel.rng.choice(children), -signal.SIGKILL)
            case Mishap.KILL_WORKER if ranks:
                kernel.kill(kernel.rng.choice(ranks), -signal.SIGKILL)
            case Mishap.KILL_BOSS:
                kernel.kill(boss, -signal.SIGKILL)
            case Mishap.KILL_ALL:
                self._launcher.kill_all()
            case Mishap.SIGNAL_WORKER if ranks or children:
                self._signal(kernel.rng.choice(ranks + children), fault.signal)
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

    def _signal(self, process, number):
        if process.alive:
            self._kernel.note(f"{process.name} receives {name_of(number)}")
            self._ledger.signalled[process].append((self._kernel.now, number))
            self._kernel.send_signal(process, number)
