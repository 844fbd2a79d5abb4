import json

import pytest

from tests.launching import launch

pytestmark = [pytest.mark.mpi, pytest.mark.every_mpi]


def run(ranks, *args, **how):
    return launch(ranks, "-m", "tests.mpi.running", *args, **how)


def printed(ranks, *args, **how):
    outcome = run(ranks, *args, **how)
    assert (outcome.status, outcome.err) == (0, "")
    return outcome.out.splitlines()


@pytest.mark.slow
def test_a_busy_boss_blames_no_worker():
    assert printed(4, "busy_boss") == ["[1, 10000, 3000000] 3"]


@pytest.mark.slow
def test_a_busy_boss_misses_no_stuck_job():
    assert run(4, "stuck_after_a_hold_up").out.startswith(str([("stuck", "JobTimeout")] * 3))


def test_failed_jobs_free_their_memory():
    failures, peak_mib = map(int, printed(2, "failed_jobs_memory")[0].split())
    assert (failures, peak_mib < 250) == (20, True)  # they use 50 each


@pytest.mark.parametrize("how", ["segfault", "kill"])
def test_logs_and_prints_survive_a_crash(how):
    outcome = run(3, "crashes", how, env={"PYTHONUNBUFFERED": ""})
    assert outcome.err.count("starting case") == 18
    assert {"on the boss", "printed", "from C"} <= set(outcome.out.splitlines())


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_job_may_set_up_its_own_logging(ranks, tmp_path):
    assert printed(ranks, "own_logging", tmp_path / "log") == []
    assert (tmp_path / "log").read_text() == "WARNING:root:[rank 1] step done\n" * 2


@pytest.mark.parametrize("ranks", [0, 2])
def test_records_go_only_where_the_boss_sends_them(ranks, tmp_path):
    assert printed(ranks, "boss_alone_sets_up_logging", tmp_path / "log") == []
    assert (tmp_path / "log").read_text() == "WARNING:root:[rank 1] from a job\n"


def test_a_forked_child_logs_by_itself():
    errors = run(2, "forks").err
    assert (errors.count("from child"), errors.count("UserWarning: child warning")) == (2, 2)


def test_what_rank_0_has_defined_again_is_refused():
    lines = printed(2, "redefines")
    assert lines[:5] == lines[5:]
    for line, name in zip(lines, ["model", "model", "model", "Model"], strict=False):
        assert f"{name} was defined again on rank 0" in line
    assert lines[4] == "None"


def test_any_number_of_executors():
    assert printed(3, "several_executors") == ["1 [2]", "True [9, 8, 7]", "190"]


def test_an_executor_finishes_its_work_at_exit(tmp_path):
    assert printed(0, "executor_left_open", env={"AIOMPQ_TRACE": tmp_path / "t"}) == list("01234")
    assert sum(event["ph"] == "X" for event in json.loads((tmp_path / "t").read_text())) == 5


def test_mpi_gets_writable_pages_and_jobs_do_not():
    assert printed(5, "writable_sends") == ["{False}", "{500000.0}"]
