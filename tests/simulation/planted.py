"""Plants one-line bugs in a copy of the library, one at a time, and has the simulation find each.

`python -m tests.simulation.planted` prints a table. Run it after a change to the simulation, to see
that it has not gone blind. When the library's line changes, move the bug along with it.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.launching import ROOT

from .run import simulate

MOST_SEEDS = 2000


class Bug(NamedTuple):
    area: str
    what: str
    file: str
    right: str
    wrong: str


BUGS = [
    Bug(
        "stopping",
        "a close does not interrupt the running job",
        "_worker/core/runner.py",
        "else:\n            self.interrupt(KeyboardInterrupt)",
        "else:\n            self.give_back()",
    ),
    Bug(
        "stopping",
        "a worker starts its next job after a signal",
        "_worker/core/runner.py",
        "        if self._is_held_up():\n",
        "        if False:\n",
    ),
    Bug(
        "stopping",
        "a second interruption cuts a job's clean-up short",
        "_worker/core/runner.py",
        "        if not state.is_interrupted:\n",
        "        state.phase = JobPhase.RUNNING\n        if not state.is_interrupted:\n",
    ),
    Bug(
        "stopping",
        "a close leaves jobs behind one that was interrupted earlier",
        "_worker/core/runner.py",
        "first time.\n        self.give_back()",
        "first time.\n        self.state and self.state.is_interrupted or self.give_back()",
    ),
    Bug(
        "stopping",
        "a sub-supervisor's ranks get no time to stop its own workers",
        "_boss/stopping/run_stopper.py",
        "above.ask_for_time()",
        "pass",
    ),
    Bug(
        "losses",
        "time in which the boss was held up counts against a worker",
        "_scheduler/ladder.py",
        "min(now - self.counted_until, _LONGEST_TICK)",
        "now - self.counted_until",
    ),
    Bug(
        "losses",
        "a new child is taken to have the old one's repeated buffers",
        "_boss/losses.py",
        "self._engine.repeats.forget_worker(rank)",
        "pass",
    ),
    Bug(
        "losses",
        "a dead worker's jobs run in a batch again, and share the next blame",
        "_scheduler/scheduler.py",
        "            chunk.alone = True\n            if chunk.deaths",
        "            pass\n            if chunk.deaths",
    ),
    Bug(
        "wide jobs",
        "a rank goes on before the others have returned",
        "_boss/wide.py",
        "if not attempt.inside or attempt.state is WideState.ABORTED:",
        "if True:",
    ),
    Bug(
        "wide jobs",
        "an interrupted rank does not revoke its communicator",
        "_worker/wide/communicator.py",
        "self._communicators.revoke(self._comm)",
        "pass",
    ),
    Bug(
        "wide jobs",
        "the ranks are not regrouped after a death",
        "_boss/wide.py",
        "self._pool.mend_communicators()",
        "pass",
    ),
    Bug(
        "wide jobs",
        "a failed job's communicator is freed with messages on it",
        "_worker/wide/membership.py",
        "if all_have_returned or not shared.was_made:",
        "if True:",
    ),
    Bug(
        "recycling",
        "a batch may be larger than what is left of a child's allowance",
        "_scheduler/planning.py",
        "len(scheduler.workers), worker.allowance)",
        "len(scheduler.workers))",
    ),
    Bug(
        "recycling",
        "jobs that a child has returned still count against it",
        "_scheduler/scheduler.py",
        "worker.allowance + count)",
        "worker.allowance)",
    ),
    Bug(
        "direct sends",
        "the boss forgets that arguments have a new keeper",
        "_boss/direct.py",
        "self._kept[message.key].keeper = rank",
        "pass",
    ),
    Bug(
        "direct sends",
        "a job whose keeper is lost during a move never fails",
        "_boss/direct.py",
        "self._engine.fail_stranded(move.job, rank)",
        "pass",
    ),
    Bug(
        "direct sends",
        "a job whose receiver is lost during a move waits for ever",
        "_boss/direct.py",
        "rank in (move.source, move.target)",
        "rank == move.source",
    ),
    Bug(
        "effects",
        "a worker is not relieved of waiting for handlers that need it",
        "_boss/tasks/handlers.py",
        "self._relief.note_full(box)",
        "pass",
    ),
    Bug(
        "effects",
        "a tell is taken for one of the job before it",
        "_worker/core/report.py",
        "type(last) is m.Tell and last.ticket == ticket",
        "type(last) is m.Tell",
    ),
    Bug(
        "effects",
        "one earlier tell stands for any number of equal ones",
        "_worker/core/effect_log.py",
        "self._accepted[mark] -= 1",
        "pass",
    ),
    Bug(
        "effects",
        "a job that runs again forgets where its local queue has shed",
        "_worker/local_queue.py",
        "effect_log.note_shed(m.ShedPoint(walk, step, count))",
        "pass",
    ),
    Bug(
        "journal",
        "a frame's records may reach the disk in part",
        "_boss/journal/recorder.py",
        "elif not self.frame_from:",
        "else:",
    ),
    Bug(
        "journal",
        "the descendants of a cancelled job are replayed",
        "_boss/journal/player.py",
        "self._replay.lost_child(event.child)",
        "pass",
    ),
    Bug(
        "journal",
        "the result of a job that a signal has reached is kept",
        "_boss/stopping/run_stopper.py",
        "self._engine.distrust_jobs_on(rank)",
        "pass",
    ),
    Bug(
        "journal",
        "a replayed tell overtakes a result that the program has yet to take",
        "_boss/journal/replay.py",
        "bool(self._unseen_results or self._unseen_tasks or is_guessed)",
        "bool(self._unseen_tasks or is_guessed)",
    ),
    Bug(
        "journal",
        "a job that comes before the end of the queue does not begin its old phase",
        "_boss/journal/of_queues.py",
        "while self._phase < self._past.script.given_in[match.old]:",
        "while False:",
    ),
    Bug(
        "journal",
        "the order in which calls have returned is not recorded",
        "_boss/journal/of_calls.py",
        "journal.recorder.mark(Mark.ANSWERED, call.root)",
        "pass",
    ),
    Bug(
        "journal",
        "the handlers see the asks of a failed call twice",
        "_boss/journal/old_replies.py",
        "if not replies:",
        "if True:",
    ),
    Bug(
        "pipelines",
        "a stage reads one input too many",
        "_boss/jobs/ordering.py",
        "(inputs_read - self.taken)",
        "(inputs_read - self.taken - 1)",
    ),
    Bug(
        "pipelines",
        "an error withdraws the jobs before it too",
        "_boss/jobs/collectors.py",
        "chunk.index if self.ordering.is_ordered else -1",
        "-1",
    ),
    Bug(
        "placement",
        "a retry goes to the worker on which it has failed",
        "_scheduler/scheduler.py",
        "chunk.failures += 1\n        chunk.failed_on |= {rank}",
        "chunk.failures += 1",
    ),
    Bug(
        "placement",
        "a retired worker keeps the jobs that it has not started",
        "_boss/losses.py",
        "self._pool.send(rank, m.Recall([]))",
        "pass",
    ),
    Bug(
        "placement",
        "jobs wait for a set of ranks that are all retired or gone",
        "_scheduler/eligibility.py",
        "return pinned + self._those_without_workers()",
        "return pinned",
    ),
]


@contextmanager
def copy_with(bug):
    """Gives the folder of a copy of the project."""
    with tempfile.TemporaryDirectory() as folder:
        for package in ("aiompq", "tests"):
            unwanted = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / package, Path(folder, package), ignore=unwanted)
        path = Path(folder, "aiompq", bug.file)
        path.write_text(path.read_text().replace(bug.right, bug.wrong))
        yield folder


def find(bug, first):
    """Returns the first seed that fails and its check, or None."""
    with copy_with(bug) as folder:
        command = [sys.executable, "-m", "tests.simulation", "--fail-fast"]
        command += ["--first", str(first), "--count", str(MOST_SEEDS)]
        ran = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=1800)
    if ran.stderr:
        raise RuntimeError(ran.stderr)
    found = re.search(r"^seed (\d+) fails \((.*)\)", ran.stdout, re.MULTILINE)
    if found and simulate(int(found[1])).failure is not None:
        raise RuntimeError(f"seed {found[1]} fails without the bug too")
    return found and (int(found[1]), found[2])


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation.planted", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="only the bugs whose description has this text")
    args = parser.parse_args()
    first = args.first
    print("| area | bug | seeds until it is found | by the check |\n|---|---|---|---|")
    missed = 0
    for bug in (bug for bug in BUGS if args.only in bug.what):
        found = find(bug, first)
        missed += found is None
        seeds, check = (found[0] - first + 1, found[1]) if found else ("not found", "")
        print(f"| {bug.area} | {bug.what} | {seeds} | {check} |", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
