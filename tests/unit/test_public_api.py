import re
import subprocess
import sys

import pytest

import aiompq
from aiompq import Job
from tests.launching import ROOT

EXPORTS = """
    AiompqError Boss Failure Info Job JobCancelled JobTimeout JournalError LaunchError LocalQueue
    Queue QueueFull RemoteError SerializationError Shared Task Worker WorkerLostError
    Executor EventsDropped JobFailed JobFinished JobStarted JobSubmitted WorkerLost
    current_worker open_boss run start JobDropped JournalEntry read_journal WorkerInfo
"""

PROGRAM = """
from dataclasses import dataclass
from typing import assert_type
import aiompq
from aiompq import Job

def split(n: int) -> int | None: ...

@dataclass(frozen=True)
class Improve(aiompq.Task[float]):
    cost: float

def job() -> None:
    worker = aiompq.current_worker()
    assert_type(worker.ask(Improve(1.0)), float)
    worker.ask(Improve(1.0)).upper()  # rejected
    worker.submit(split)  # rejected
    worker.local_queue(["x"], split)  # rejected

async def main(boss: aiompq.Boss) -> None:
    Job(split, "x")  # rejected
    Job(split)  # rejected
    assert_type(await boss.call(Job(split, n=6).options(priority=1)), int | None)
    assert_type(await boss.run_jobs([Job(split, 6)]), list[int])
    assert_type((await boss.share("text")).value, str)

aiompq.run(main, local_worker=2)  # rejected
"""


def test_the_exports_are_pinned():
    assert sorted(aiompq.__all__) == sorted(EXPORTS.split())
    # The public submodule is an attribute once some other test has imported it.
    public = {name for name in vars(aiompq) if not name.startswith("_")} - {"joblib"}
    assert public <= set(aiompq.__all__)


@pytest.mark.parametrize(
    ("layer", "may_import"),
    [
        ("_system", ""),
        ("_protocol", ""),
        ("_scheduler", "_protocol"),
        ("_transport", ""),
        ("_observers", "_protocol _scheduler"),
        ("_worker", "_protocol _transport"),
        ("_processes", "_protocol _transport _worker"),
        ("_boss", "_protocol _scheduler _transport _observers"),
        ("_crews", "_protocol _scheduler _transport _worker _processes _boss"),
    ],
)
def test_imports_point_one_way(layer, may_import):
    layers = {path.name for path in ROOT.glob("aiompq/_*") if path.is_dir()}
    allowed = {"_system", *may_import.split()}
    for path in ROOT.glob(f"aiompq/{layer}/**/*.py"):
        text = path.read_text()
        assert layers & set(re.findall(r"from \.\.+(_\w+)", text)) <= allowed
        assert layer == "_transport" or not re.search(r"(from|import) (mpi4py|\S+\.mpi )", text)


def test_only_the_system_layer_reaches_the_clock_and_the_operating_system():
    """Any other way would escape the simulation, and make its runs differ from each other."""
    direct = re.compile(
        r"^\s*(from|import) (time|_thread|atexit|secrets|uuid)\b|to_thread\.|weakref\.finalize"
        r"|threading\.(local|get_ident|current_thread|(Thread|R?Lock|Event|Condition)\()"
        r"|signal\.(signal|getsignal|pthread_kill)\(|os\.(urandom|getpid|kill|_exit|environ)\b",
        re.MULTILINE,
    )
    # These are about real launchers, real MPI and a real script, which a simulation has not.
    edges = {"_entry/launch.py", "_entry/world.py", "_transport/mpi.py"}
    edges.add("_processes/script/borrowed.py")
    # Its finalizer only recycles memory, which no message depends on.
    edges.add("_transport/buffers.py")
    found = {}
    for path in ROOT.glob("aiompq/**/*.py"):
        name = str(path.relative_to(ROOT / "aiompq"))
        if not (name.startswith(("_system/", "_cli/")) or name in edges):
            found[name] = direct.search(path.read_text())
    assert len(found) > 80
    assert {name: match[0] for name, match in found.items() if match} == {}


@pytest.mark.parametrize("side", ["_boss", "_worker"])
def test_the_core_knows_no_feature(side):
    for path in ROOT.glob(f"aiompq/{side}/core/*.py"):
        assert not re.search(r"from \.\.\w", path.read_text()), path


def test_a_type_checker_rejects_wrong_arguments_and_replies(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--disable-error-code=empty-body",
        tmp_path / "program.py",
    ]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=150).stdout
    rejected = {int(line) for line in re.findall(r"program.py:(\d+): error", report)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert rejected == {number for number, line in lines if "rejected" in line}, report


def test_a_job_is_an_immutable_value():
    job = Job(pow, 2, exp=3)
    urgent = job.options(priority=1)
    assert job == Job(pow, 2, exp=3) != urgent
    assert len({job, Job(pow, 2, exp=3), urgent}) == 2
    assert urgent.options(retries=2) == job.options(retries=2, priority=1)
    assert (job.fn, job.args, job.kwargs, repr(job)) == (
        pow,
        (2,),
        {"exp": 3},
        "Job(builtins.pow, 2, exp=3)",
    )
    with pytest.raises(AttributeError):
        job.args = ()


@pytest.mark.parametrize("bad", [{"priority": float("nan")}, {"retries": -1}, {"timeout": 0}])
def test_bad_job_options(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Job(abs, 1).options(**bad)


async def count_workers(boss):
    return boss.info().workers


@pytest.mark.parametrize("backend", ["asyncio", "uvloop", "trio"])
def test_run_returns_the_value_of_main(backend):
    assert aiompq.run(count_workers, backend=backend) == 1


def test_an_argument_wins_over_the_environment(monkeypatch):
    monkeypatch.setenv("AIOMPQ_LOCAL_WORKERS", "3")
    monkeypatch.setenv("AIOMPQ_BATCHING", "Off")
    assert aiompq.run(count_workers) == 3
    assert aiompq.run(count_workers, local_workers=2) == 2


@pytest.mark.parametrize(
    ("name", "value"), [("LOCAL_WORKERS", "0"), ("GRACE", "-1"), ("PROGRESS", "maybe")]
)
def test_a_bad_variable_is_named(monkeypatch, name, value):
    monkeypatch.setenv(f"AIOMPQ_{name}", value)
    with pytest.raises(ValueError, match=f"AIOMPQ_{name} must be"):
        aiompq.run(count_workers)
