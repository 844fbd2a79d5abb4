"""The status file, and how `aiompq status` shows it."""

import json
import shutil
import threading
import time
from pathlib import Path

import pytest

import aiompq
from aiompq import Job
from aiompq._cli import status as command
from aiompq._cli.main import main
from aiompq._cli.status_page import StatusPage
from aiompq._observers import status, status_file
from tests.scenarios import Gates, boom, collect, until, wait_at

SAMPLE = Path(__file__).parent.parent / "samples" / "status-1.json"


@pytest.fixture
def often(monkeypatch):
    for module in (status, status_file, command):
        monkeypatch.setattr(module, "SECONDS_BETWEEN_WRITES", 0.01)


def read(path):
    return json.loads(path.read_text())


def shown(capsys, *arguments):
    assert main(["status", *map(str, arguments)]) == 0
    page = capsys.readouterr().out
    assert max(map(len, page.splitlines())) <= 80
    return page


async def test_it_shows_a_run_and_its_end(tmp_path, capsys, often):
    path = tmp_path / "status"
    async with aiompq.open_boss(status=path, local_workers=2) as boss:
        assert "RUNNING" in shown(capsys, path)
        gates = Gates(boss)
        boss.retire(2)
        jobs = [
            Job(boom, "no\n\x1b[2Jmesh").options(retries=1),
            Job(abs, 1),
            *[Job(wait_at)] * 3000,
        ]
        async with boss.queue(jobs, "collect") as queue:
            await gates.arrived(1)
            await until(lambda: read(path)["done"] and read(path)["failed"])
            page = shown(capsys, path)
            assert "0% of 3,002 jobs\n1 done, 1 running, 2,999 queued, 1 failed" in page
            rows = [line.split() for line in page.splitlines()]
            assert any(row[:1] == ["1"] and "tests.scenarios.wait_at" in row for row in rows)
            assert "1 retired: rank 2" in page
            assert page.count("  ValueError: no ?[2Jmesh") == 2
            assert page.count("on rank 1, retried") == 1
            gates.open()
            await collect(queue)
    assert shown(capsys, path, "--watch").startswith("ENDED")
    assert "100% of 3,002 jobs" in shown(capsys, path)
    assert [file.name for file in tmp_path.iterdir()] == ["status"]


def test_it_tells_what_has_stopped_a_run(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("AIOMPQ_STATUS", str(tmp_path / "status"))
    with pytest.raises(ZeroDivisionError):
        aiompq.run(lambda boss: boss.map(divmod, iter([1] * 5000), [0] * 5000))
    page = shown(capsys, tmp_path / "status")
    assert page.startswith("STOPPED")
    assert "ZeroDivisionError: integer division" in page
    assert "and more input" in page


async def test_it_is_written_while_the_loop_is_held_up(tmp_path, often):
    path = tmp_path / "status"
    async with aiompq.open_boss(status=path):
        while read(path)["behind"] < 0.1:
            time.sleep(0.01)
    fields = read(SAMPLE) | {"behind": 90}
    assert StatusPage(fields, fields["written"]).text(False).startswith("HELD UP for 90.0 s")


def test_a_watch_waits_for_the_run_and_ends_with_it(tmp_path, capsys, often):
    path = tmp_path / "status"
    watcher = threading.Thread(target=main, args=[["status", str(path), "--watch"]], daemon=True)
    watcher.start()
    while "waiting for" not in capsys.readouterr().out:
        time.sleep(0.01)
    aiompq.run(lambda boss: boss.call(Job(abs, 1)), status=path)
    watcher.join()
    assert "ENDED" in capsys.readouterr().out


def test_the_sample_of_format_1_has_gone_silent(capsys):
    page = shown(capsys, SAMPLE)
    assert page.startswith("SILENT")
    assert "simulate" in page


def test_a_thousand_workers_fit_one_screen(tmp_path, capsys):
    fields = read(SAMPLE) | {"done": 10**9, "queued": 10**9, "lost": list(range(1001, 1400, 3))}
    fields["failures_by_rank"] = {"777": 12345}
    fields["workers"] = [
        [n, f"node{n}.a-long.domain", 0, f"模型.{'long_' * 9}{n % 9}", n % 97, n << 24, n % 50 == 0]
        for n in range(1, 1001)
    ]
    fields["workers"][122][4] = 7 * 3600
    (tmp_path / "status").write_text(json.dumps(fields))
    lines = shown(capsys, tmp_path / "status").splitlines()
    assert len(lines) <= 45
    for rank, figure in (("123", "7.0 h"), ("1000", "15.6 GiB"), ("777", "12345")):
        assert any(line.split()[:1] == [rank] and figure in line for line in lines)
    assert len(shown(capsys, tmp_path / "status", "--all").splitlines()) > 1000


def test_no_other_file_is_replaced(tmp_path):
    journal = shutil.copy(SAMPLE.with_name("journal-1.sqlite"), tmp_path)
    for path in (journal, tmp_path):
        with pytest.raises(aiompq.AiompqError, match="no status file"):
            aiompq.run(lambda boss: boss.call(Job(abs, 1)), status=path)
    with pytest.raises(FileNotFoundError, match="nowhere/status'"):
        aiompq.run(lambda boss: boss.call(Job(abs, 1)), status=tmp_path / "nowhere/status")


async def test_a_run_goes_on_when_its_status_cannot_be_written(tmp_path, caplog, often):
    (tmp_path / "folder").mkdir()
    async with aiompq.open_boss(status=tmp_path / "folder/status") as boss:
        (tmp_path / "folder").rename(tmp_path / "moved")
        await until(lambda: caplog.text)
        assert await boss.call(Job(abs, -1)) == 1
    assert caplog.text.count("cannot write the status") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"aiompq_status": 2}', "needs a newer aiompq"), ('{"aiompq_status": 1, "ho', "damaged")],
)
def test_an_unreadable_one_gets_a_clear_message(tmp_path, capsys, text, message):
    (tmp_path / "status").write_text(text)
    assert main(["status", str(tmp_path / "status")]) == 1
    assert message in capsys.readouterr().err
