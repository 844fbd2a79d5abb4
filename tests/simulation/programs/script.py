"""What each rank runs, as a user's script would."""

import signal
from functools import partial

import aiompq
from aiompq._system import system

from .on_boss import OnBoss
from .on_executors import OnExecutors
from .supervisor import Supervisor


def run_script(ledger, blame, program, comm):
    launch = ledger.launch
    options = {**launch.options, "local_workers": launch.workers}
    if launch.has_trace:
        options["trace"] = ledger.folder / "trace"
    supervisor = Supervisor(ledger, blame, program, partial(_run_below, ledger, blame))
    if program.handles_sigterm and (comm is None or comm.rank == 0):
        system.signals.set_handler(signal.SIGTERM, lambda *_: ledger.note("its handler has run"))
    if _run(supervisor, comm, options):
        ledger.note("the program has completed")
        ledger.completed_at = ledger.now


def _run_below(ledger, blame, outer_run, program):
    supervisor = Supervisor(ledger, blame, program, None, outer_run)
    is_complete = _run(supervisor, None, {"grace": ledger.launch.grace})
    text = f"the sub-supervisor {outer_run.job.name} returns, although it was stopped"
    ledger.require(is_complete is not False, "answer", text)


def _run(supervisor, comm, options):
    """Returns whether the program has completed, or None on a worker."""
    if not supervisor.program.on_executors:
        return aiompq.run(OnBoss(supervisor).main, comm=comm, **options)
    with aiompq.start(comm) as is_boss:
        return OnExecutors(supervisor, options).main() if is_boss else None
