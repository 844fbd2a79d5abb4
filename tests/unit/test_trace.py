import io
import json
import re
import sys
import time
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import pytest

import aiompq
from aiompq import Job
from aiompq._cli.main import main
from aiompq._cli.summary import critical_path
from aiompq._cli.tracefile import read_trace
from aiompq._job import JobOptions
from aiompq._observers import progress
from aiompq._observers.trace import WorkerClock
from aiompq._scheduler.planning import plan
from aiompq._scheduler.roster import Roster
from aiompq._scheduler.scheduler import Scheduler
from aiompq._scheduler.work import Backlog, Chunk, Lane
from tests.boss.test_running import tree
from tests.scenarios import block_until, boom, collect, until

SAMPLE = Path(__file__).parent.parent / "samples" / "trace-1.json"
ODD_NAME = '_$\\frac{<b>"\x1b[31m\n$'


async def program(boss):
    odd_one = lambda: None  # noqa: E731
    odd_one.__qualname__, odd_one.__module__ = ODD_NAME, "__main__"
    async with boss.queue([Job(tree, 10), Job(boom), Job(odd_one)], errors="collect") as queue:
        await collect(queue)


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    path = tmp_path_factory.mktemp("trace") / "trace.json"
    aiompq.run(program, trace=path, local_workers=2)
    return path


def write_trace(path, workers, jobs, counts=()):
    """Jobs are (rank, start, seconds, parent, submitted), with ids from 1."""
    events = [{"name": "aiompq_trace", "ph": "M", "args": {"version": 1, "workers": workers}}]
    for job, (rank, start, seconds, parent, submitted) in enumerate(jobs, 1):
        args = {"id": job, "parent": parent, "submitted": submitted * 1e6}
        times = {"ts": start * 1e6, "dur": seconds * 1e6}
        events.append({"name": f"f{job}", "ph": "X", "tid": rank, "args": args, **times})
    events += [{"ph": "C", "ts": t * 1e6, "args": {"queued": n, "busy": 0}} for t, n in counts]
    path.write_text(json.dumps(events))
    return str(path)


def test_a_trace_has_every_job_and_the_queue(trace):
    events = json.loads(trace.read_text())
    jobs = {event["args"]["id"]: event for event in events if event["ph"] == "X"}
    assert len(jobs) == 2047 + 2
    assert sum("failed" in job["args"] for job in jobs.values()) == 1
    assert sum(job["args"]["parent"] in jobs for job in jobs.values()) == 2046
    assert ODD_NAME in {job["name"] for job in jobs.values()}
    for rank in (1, 2):
        own = [job for job in jobs.values() if job["tid"] == rank]
        assert all(a["ts"] + a["dur"] <= b["ts"] + 1e-6 for a, b in pairwise(own))
    assert any(event["ph"] == "C" and event["args"]["busy"] for event in events)


async def test_a_trace_is_whole_json_while_the_run_goes_on(tmp_path):
    path = tmp_path / "trace.json"
    async with aiompq.open_boss(trace=path) as boss:
        await boss.call(Job(abs, 1))
        await until(lambda: '"X"' in (text := path.read_text()) and text.endswith("]\n"))
        assert len(read_trace(path).job) == 1


@pytest.mark.parametrize(("offset", "rate"), [(1e6, 1), (-1e6, 1), (5, 1.001), (-5, 0.999)])
def test_a_clock_that_differs_is_mapped_between_cause_and_effect(offset, rate):
    clock = WorkerClock()
    for sent in range(0, 1000, 10):
        start, end, arrived = sent + 0.01, sent + 1, sent + 1.01
        clock.idle_until = sent
        clock.frame_arrived(offset + rate * end, arrived)
        placed = clock.place(offset + rate * start, offset + rate * end)
        assert placed == pytest.approx((start, end), abs=0.012)


def test_the_critical_path_follows_submissions(tmp_path):
    jobs = [(1, 0, 4, None, 0), (2, 2, 5, 1, 1), (1, 4, 1, 1, 4)]
    length, path = critical_path(read_trace(write_trace(tmp_path / "t", 2, jobs)))
    assert (length, path) == (pytest.approx(6), [0, 1])


@pytest.mark.parametrize(
    ("workers", "jobs", "counts", "verdict"),
    [
        (1, [(1, n, 1, None, 0) for n in range(9)], [(0, 9)], "100.0%|more of them should help"),
        (4, [(1, 0, 9, None, 0)], [(0, 1)], "25.0%|limit: the critical path"),
        (1, [(1, 2 * n, 1, None, 0) for n in range(9)], [(0, 9)], "limit: handing out jobs"),
        (4, [(1, n, 1, None, 0) for n in range(9)], [(0, 1)], "limit: too few jobs"),
    ],
)
def test_the_summary_names_the_limit(tmp_path, capsys, workers, jobs, counts, verdict):
    path = write_trace(tmp_path / "t", workers, jobs, counts)
    assert main(["summary", path]) == main(["plot", path, "-o", f"{path}.png"]) == 0
    printed = capsys.readouterr().out
    assert all(part in printed for part in verdict.split("|"))


@pytest.mark.parametrize(("workers", "verdict"), [(3, "wide jobs. They waited"), (2, "the work")])
def test_the_summary_knows_when_wide_jobs_waited(tmp_path, capsys, workers, verdict):
    header = {"name": "aiompq_trace", "ph": "M", "args": {"version": 1, "workers": workers}}
    events = [header]
    for job in range(1, 11):
        began = 300_000 * job
        events.append({"ph": "C", "ts": began, "args": {"queued": 10 - job, "busy": 2}})
        for rank in (1, 2):
            span = {"name": "solve", "ph": "X", "tid": rank, "ts": began + rank, "dur": 299_000}
            events.append(span | {"args": {"id": job, "parent": None}})
    (tmp_path / "t").write_text(json.dumps(events))
    assert main(["summary", str(tmp_path / "t")]) == 0
    assert f"limit: {verdict}" in capsys.readouterr().out


def test_names_stay_text(trace, tmp_path, capsys):
    assert main(["summary", str(trace)]) == 0
    assert r'_$\frac{<b>"\x1b[31m\n$' in capsys.readouterr().out
    assert main(["plot", str(trace), "-o", str(tmp_path / "load.svg")]) == 0
    assert ElementTree.parse(tmp_path / "load.svg").getroot().tag.endswith("svg")


def test_a_truncated_trace_is_read_up_to_the_cut(trace, tmp_path, capsys):
    (tmp_path / "cut").write_bytes(trace.read_bytes()[:20_000])
    assert main(["summary", str(tmp_path / "cut")]) == 0
    printed = capsys.readouterr()
    assert "cut short" in printed.err
    assert "efficiency" in printed.out


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"", "not an aiompq trace"),
        (b"\x89PNG\xff", "not an aiompq trace"),
        (b'{"traceEvents": [{"name": "x"}]}', "not an aiompq trace"),
        (b'[{"name": "aiompq_trace", "args": {"version": 2}}]', "needs a newer aiompq"),
        (
            b'[{"name": "aiompq_trace", "args": {"version": 1, "workers": 1}},\n{"na',
            "no finished job",
        ),
    ],
)
def test_other_files_get_a_clear_message(tmp_path, capsys, content, message):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    assert main(["summary", str(tmp_path / "file")]) == 1
    assert message in capsys.readouterr().err


def test_plot_explains_what_it_lacks(trace, capsys, monkeypatch):
    assert main(["plot", str(trace), "-o", "picture.doc"]) == 1
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["plot", str(trace), "-o", "picture.png"]) == 1
    format_error, import_error = capsys.readouterr().err.splitlines()
    assert ".png" in format_error
    assert "`plot` extra" in import_error


def test_the_sample_of_format_1_opens():
    trace = read_trace(SAMPLE)
    assert (len(trace.job), trace.workers, trace.names, trace.warning) == (27, 2, ["split"], "")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)

    async def watched(boss):
        await program(boss)
        async with boss.queue([Job(time.sleep, 0.05)] * 999) as queue:
            await until(lambda: "1 running" in stream.getvalue().partition("1 failed")[2])
            queue.cancel()

    aiompq.run(watched, progress=True)
    assert "0 running, 0 queued, 1 failed" in stream.getvalue()
    assert ("\r" in stream.getvalue()) == terminal


def test_the_bar_fits_80_columns(monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda file: (80, 24))
    scheduler = Scheduler(Roster([9999]))
    scheduler.add(Chunk(Lane(Backlog()), "a_package." * 9 + "solve", None, JobOptions(), [0], 8))
    plan(scheduler)
    bar = progress.Progress(scheduler, launched=False)
    bar.resumed(done=123_456_789, failed=99_999)
    bar.tick(time.monotonic() + 1, aiompq.Info(queued=9_999_999, busy=10_000, workers=10_000))
    first, second = stream.getvalue().replace("\x1b[A", "").split("\r")[-2:]
    assert "| 123M done, 10000 running, 9999k queued, 99,999 failed [00:0" in first
    assert re.search(r"longest: \S+solve on rank 9999, [\d.]+ \w+", second)
    assert max(len(first.rstrip()), len(second.rstrip())) <= 80
    bar.close(None)


def test_progress_names_the_longest_job_and_counts_earlier_work(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.01)
    jobs = [Job(abs, n) for n in range(5)] + [Job(block_until, tmp_path / "go")] * 3

    async def until_blocked(boss):
        async with boss.queue(jobs, journal=tmp_path / "journal") as queue:
            for _ in range(5):
                await anext(queue)
            await until(
                lambda: "longest: tests.scenarios.block_until on rank 1" in stream.getvalue()
            )

    for _ in range(2):
        aiompq.run(until_blocked, progress=True)
        assert "5 done, 1 running, 2 queued" in stream.getvalue().splitlines()[-1]
        stream.truncate(0)
