"""Signals as an asyncio program expects them, and what a stopped run says."""

import re

import pytest

import aiompq
from tests.launching import Launch, mpiexec_version

pytestmark = pytest.mark.mpi


def run(ranks, *args, **how):
    with Launch(ranks, "-m", "tests.mpi.signalled", *args, limit=40, **how) as running:
        return running.finish()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize(("ranks", "whom"), [(0, "boss"), (3, "boss"), (3, "worker"), (3, "all")])
def test_main_is_cancelled_once_and_no_job_starts_afterwards(ranks, whom, name, tmp_path):
    outcome = run(ranks, "cleans_up", name, whom, tmp_path)
    assert outcome.status != 0
    assert outcome.out.startswith("saved 0 1\n")
    assert outcome.err.count(name) + outcome.err.count("\nKeyboardInterrupt") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "whom", "name"),
    [
        *((0, "boss", name) for name in ("SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGHUP")),
        # MPICH has handlers of its own for the other two.
        *((3, "all", name) for name in ("SIGUSR2", "SIGALRM", "SIGXCPU")),
        (3, "worker", "SIGUSR2"),
    ],
)
def test_other_signals_stop_a_run_as_sigterm_does(ranks, whom, name, tmp_path):
    outcome = run(ranks, "cleans_up", name, whom, tmp_path)
    assert outcome.status != 0
    assert outcome.out.startswith("saved 0 1\n")
    assert outcome.err.count(name) == 1


def test_other_signals_are_left_to_those_who_handle_them(tmp_path):
    outcome = run(3, "uses_other_signals_itself", tmp_path / "journal")
    assert (outcome.status, outcome.out, outcome.err) == (0, "True\n", "")
    assert len(list(aiompq.read_journal(tmp_path / "journal"))) == 10


@pytest.mark.slow
def test_an_alarm_still_ends_a_child_and_nothing_else():
    outcome = run(0, "a_child_sets_an_alarm")
    assert (outcome.status, outcome.out) == (0, "1\n")


@pytest.mark.slow
def test_clean_up_may_take_longer_than_grace(tmp_path):
    outcome = run(3, "cleans_up", "SIGTERM", "all", tmp_path, env={"CLEAN_UP": "5.5"})
    assert (outcome.status, outcome.out) == (143, "saved 0 1\n")


@pytest.mark.parametrize(("name", "saved"), [("SIGINT", False), ("SIGTERM", True)])
@pytest.mark.parametrize("ranks", [0, 2])
def test_only_a_second_ctrl_c_cuts_clean_up_short(ranks, name, saved):
    outcome = run(ranks, "signalled_twice", name)
    assert (outcome.status != 0, "saved" in outcome.out) == (True, saved)


def test_a_signal_may_reach_a_worker_after_the_order_to_stop():
    outcome = run(2, "a_worker_is_signalled_late")
    assert (outcome.status, "grace" in outcome.err) == (143, False)


def test_a_failure_of_the_clean_up_is_shown():
    outcome = run(0, "clean_up_fails")
    assert (outcome.status, outcome.err.count("OSError: disk full")) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("SIGINT", "0"), ("SIGTERM", "5")])
def test_the_programs_handler_decides_for_every_rank(name, seconds):
    outcome = run(3, "has_a_handler", name, env={"CLEAN_UP": seconds})
    assert (outcome.status, outcome.out, outcome.err) == (0, "answered 6\n", "")


def test_a_stopped_run_says_what_it_was_doing():
    errors = run(5, "busy_in_several_places", "run").err
    assert re.search(
        r"  rank 3: \S*stuck_in_c, for [\d.]+ s\n    no answer.*\n"
        r"  ranks 1-2, 4: solve, for .* s\n"
        r"    .*signalled.py:\d+ in factorise\n    .*signalled.py:\d+ in solve\n",
        errors,
    ), errors
    assert "0 done, 4 running, 0 queued" in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize("ranks", [0, 2])
def test_so_does_an_executor(ranks):
    errors = run(ranks, "busy_in_several_places", "executor", env={"AIOMPQ_GRACE": "1"}).err
    assert re.search(r"rank 1: factorise, for .* s\n    .* in factorise", errors), errors


@pytest.mark.parametrize("rank", [0, 2])
def test_a_death_is_noticed_where_the_launcher_lets_the_others_live(rank):
    if "HYDRA" not in mpiexec_version():
        pytest.skip("Open MPI's launcher sees through the wrapper")
    # The launcher watches the wrapper, which outlives the rank.
    outcome = run(3, "dies", rank, "kill", wrapper=("sh", "-c", '"$@"; sleep 60', "sh"))
    assert outcome.status != 0
    assert len(re.findall(rf"rank {rank} \(.*\) has died", outcome.err)) == 1


@pytest.mark.once
def test_ctrl_c_is_never_raised_inside_the_library():
    outcome = run(0, "tight_loop_of_submissions")
    assert outcome.out == "signalled.py\n" * 4, outcome.err


@pytest.mark.once
def test_unless_the_library_is_blocked_in_the_programs_input():
    assert "KeyboardInterrupt" in run(0, "input_that_blocks").err


@pytest.mark.once
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_that_is_raised_in_a_lazy_input_ends_the_program(name):
    outcome = run(0, "lazy_input_that_blocks", name)
    assert (outcome.status != 0, outcome.out) == (True, ""), outcome.err


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_workers_signal_gives_a_short_report(backend):
    outcome = run(2, "a_worker_is_signalled_on", backend)
    assert "the busy workers were here" in outcome.err
    assert re.search("the run has to end: rank 1 .* received SIGTERM", outcome.err)
    assert not re.search("anyio|contextlib|trio/|asyncio/", outcome.err)


def test_a_job_that_a_signal_has_stopped_fails_if_the_run_goes_on():
    env = {"MPI4PY_RC_THREAD_LEVEL": "funneled"}
    outcome = run(2, "handler_that_a_deaf_worker_has_not_heard_of", env=env)
    assert "was interrupted by a signal on rank 1" in outcome.err


@pytest.mark.once
@pytest.mark.parametrize("why", ["error", "cancellation"])
def test_a_signal_is_not_lost_behind_another_end_of_the_boss(why):
    outcome = run(0, "signalled_while_closing", why)
    assert (outcome.status, outcome.out) == (143, ""), outcome.err
