"""What `boss.workers()` and the status file say, against what the jobs really do."""

import json

from aiompq._cli.status_page import StatusPage


def check_workers(ledger, supervisor, boss):
    workers = boss.workers()
    retired = {worker.rank for worker in workers if worker.retired}
    is_right = retired == supervisor.retired.keys() & {worker.rank for worker in workers}
    is_right = is_right and len(workers) == boss.info().workers
    ledger.require(is_right, "status", f"the boss lists {workers}")
    for worker in workers:
        run = supervisor.latest_runs.get(worker.rank)
        # News from a job that is deaf may be waiting for it, and a written-off one goes on unseen.
        if run is None or run.deaf or ledger.losses() or not ledger.launch.any_thread:
            continue
        if run.ended > ledger.now and ledger.is_old_news(run.began, run.process):
            is_right = (worker.function or "").endswith(f".{run.job.function}")
            is_right = is_right and worker.seconds > 0 and worker.memory > 0
            ledger.require(is_right, "status", f"{run.job.name} is running, but {worker}")


def check_the_file(ledger):
    path = ledger.folder / "status"
    if not (ledger.launch.has_status and path.exists()):
        return
    fields = json.loads(path.read_text())
    path.unlink()
    page = StatusPage(fields, now=ledger.now).text(lists_all=False)
    ledger.require(max(map(len, page.splitlines())) <= 80, "status", f"it is too wide:\n{page}")
    has_ended = fields["has_ended"] or ledger.boss.status
    ledger.require(has_ended, "status", f"the run has ended, but its file says:\n{page}")
