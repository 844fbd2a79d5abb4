"""What each rank runs, as a user's script would."""

import signal
from functools import partial

import aiompq
from aiompq._system import system

from ..checks import tables
from .on_boss import OnBoss
from .on_executors import OnExecutors
from .supervisor import Supervisor
from .values import Planned


def run_script(ledger, comm):
    launch = ledger.launch
    options = {**launch.options, "local_workers": launch.workers}
    if launch.has_trace:
        options["trace"] = ledger.folder / "trace"
    if launch.has_status:
        options["status"] = ledger.folder / "status"
    run_below = partial(_run_below, ledger)
    supervisors = [Supervisor(ledger, program, run_below) for program in launch.programs]
    if len(supervisors) == 1:
        is_complete = _run(supervisors[0], comm, options)
    else:
        with aiompq.start(comm) as is_boss:
            is_complete = is_boss and all(_open(each, options) for each in supervisors)
    if not (ledger.write_offs or ledger.signals):
        leftovers = tables.leftovers_of_the_process(ledger.kernel.current.process)
        ledger.require(not leftovers, "tables", f"left after the run: {', '.join(leftovers)}")
    if is_complete:
        ledger.note("the program has completed")
        ledger.completed_at = ledger.now


def _run_below(ledger, outer_run, program):
    supervisor = Supervisor(ledger, program, None, outer_run)
    is_complete = _run(supervisor, None, {"grace": ledger.launch.grace})
    text = f"the sub-supervisor {outer_run.job.name} returns, although it was stopped"
    ledger.require(is_complete is not False, "answer", text)


def _run(supervisor, comm, options):
    """Returns whether the program has completed, or None on a worker."""
    if not supervisor.program.on_executors:
        return aiompq.run(partial(_main, supervisor), comm=comm, **options, **supervisor.options())
    with aiompq.start(comm) as is_boss:
        return _on_executors(supervisor, options) if is_boss else None


def _open(supervisor, options):
    """As `_run`, inside `start()`. The script goes on after an error of its own."""

    async def main():
        async with aiompq.open_boss(**options, **supervisor.options()) as boss:
            return await _main(supervisor, boss)

    try:
        if supervisor.program.on_executors:
            return _on_executors(supervisor, options)
        return system.loops.run_asyncio(main())
    except Planned:
        return True


async def _main(supervisor, boss):
    _set_handler(supervisor)
    return await OnBoss(supervisor).main(boss)


def _on_executors(supervisor, options):
    _set_handler(supervisor)
    return OnExecutors(supervisor, options).main()


def _set_handler(supervisor):
    """As a web server does: on rank 0 alone, and when the workers are already serving."""
    ledger = supervisor.ledger
    if ledger.launch.handles_sigterm and supervisor.outer_run is None:
        system.signals.set_handler(signal.SIGTERM, lambda *_: ledger.note("its handler has run"))
        ledger.handles_sigterm = True
