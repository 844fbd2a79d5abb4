import pytest

from tests.launching import ULFM, is_open_mpi, launch, mpi_vendor
from tests.mpi.test_recovery import needs_ulfm

pytestmark = [pytest.mark.mpi, pytest.mark.every_mpi]


def run(ranks, *args, **how):
    return launch(ranks, "-m", "tests.mpi.wide", *args, **how)


@pytest.mark.parametrize("how", ["raise0", "raise2"])
def test_ranks_that_wait_for_a_failed_one_are_written_off(how, tmp_path):
    outcome = run(5, "one_rank_fails", how, tmp_path / "marker")
    assert outcome.out == "the first error\n\n2\n", outcome.err
    assert outcome.err.count("written off") == 2


@needs_ulfm
@pytest.mark.parametrize("how", ["raise0", "raise2", "kill0", "kill2"])
def test_under_ulfm_they_are_freed(how, tmp_path):
    outcome = run(5, "one_rank_fails", how, tmp_path / "marker", flags=ULFM)
    expected = "3\n3\n3\n" if how.startswith("kill") else "the first error\n\n4\n"
    assert (outcome.status, outcome.out) == (0, expected), outcome.err


@needs_ulfm
@pytest.mark.parametrize("victim", ["late", "bystander"])
def test_under_ulfm_a_death_before_all_have_arrived_costs_no_other_rank(victim):
    outcome = run(5, "a_death_while_a_rank_is_late", victim, flags=ULFM)
    assert (outcome.status, outcome.out) == (0, "[3] 3\n"), outcome.err


@needs_ulfm
def test_under_ulfm_a_time_out_costs_no_rank():
    outcome = run(4, "times_out", flags=ULFM)
    assert (outcome.status, outcome.out, outcome.err) == (0, "3\n", "")


@pytest.mark.parametrize(
    ("program", "grace"), [("ends_during_collectives", "5"), ("ends_during_a_long_sleep", "1")]
)
def test_a_program_may_end_before_its_wide_job(program, grace):
    outcome = run(4, program, env={"AIOMPQ_GRACE": grace})
    assert (outcome.status, outcome.err) == (0, "")


def test_a_job_that_never_ran_does_not_break_the_trace(tmp_path):
    outcome = run(3, "too_wide", env={"AIOMPQ_TRACE": str(tmp_path / "trace.json")})
    assert "needs 9 ranks" in outcome.err


@pytest.mark.slow
@pytest.mark.once
def test_no_communicator_leaks():
    """MPICH has room for about 2,000."""
    outcome = run(3, "many", 5000, limit=170)
    assert (outcome.status, outcome.out) == (0, "10000 2500\n"), outcome.err


FRESH = "{(7, 'fresh', 'fresh')}\n"


@pytest.mark.slow
@pytest.mark.once
def test_jobs_whose_ranks_fail_together_use_up_no_communicators():
    outcome = run(3, "agreed_failures")
    assert outcome.out == "{'ValueError': 2500}\n" + FRESH, outcome.err


@pytest.mark.parametrize("flags", [(), pytest.param(ULFM, marks=needs_ulfm)], ids=["plain", "ulfm"])
def test_no_job_gets_the_stale_messages_of_one_that_has_failed(flags):
    """There are more of those than are kept when their ranks were in step."""
    ways = ["bcast", "Bcast", "send", "mixed", "unseen"]
    # A collective that waits for the other rank leaves no message. Intel MPI's gather always
    # waits, and so does its broadcast without this setting.
    env = {"I_MPI_COLL_INTRANODE": "pt2pt"}
    if mpi_vendor() == "Intel MPI":
        ways.remove("mixed")
    outcome = run(3, "stale_messages", 60, *ways, flags=flags, env=env)
    assert (outcome.status, outcome.out) == (0, FRESH * 3 * len(ways)), outcome.err


def test_a_job_may_free_its_communicator():
    outcome = run(3, "jobs_free_their_own")
    assert (outcome.status, outcome.out) == (0, FRESH), outcome.err


def test_an_error_of_mpi_in_a_job_keeps_its_text():
    outcome = run(2, "an_error_of_mpi")
    assert (outcome.status, outcome.out, outcome.err) == (0, "True True\na note of the job\n", "")


@pytest.mark.slow
@pytest.mark.once
def test_running_out_of_communicators_names_the_cause():
    if is_open_mpi():
        pytest.skip("Open MPI has room for far more")
    outcome = run(3, "runs_out")
    assert outcome.out.startswith("AiompqError MPI has run out of communicators"), outcome.err


@pytest.mark.once
def test_a_cancelled_sub_supervisor_leaks_no_communicator():
    outcome = run(3, "cancelled_supervisors")
    assert outcome.out == "1\n", outcome.err


@pytest.mark.once
def test_a_sub_supervisor_on_trio_is_silent():
    outcome = run(3, "trio_below")
    assert (outcome.status, outcome.out, outcome.err) == (0, "3\n", "")


@needs_ulfm
def test_a_sub_supervisors_stuck_worker_costs_no_other_rank():
    outcome = run(5, "stuck_below", flags=ULFM)
    assert (outcome.status, outcome.out) == (0, "[3, 33] 3\n"), outcome.err


def test_too_low_a_thread_level():
    outcome = run(3, "many", 1, env={"MPI4PY_RC_THREAD_LEVEL": "serialized"})
    assert "THREAD_LEVEL=multiple" in outcome.err


def test_logs_and_errors_have_the_ranks_own_numbers():
    outcome = run(4, "numbers")
    assert (outcome.out, outcome.err) == ("1 1\n", "WARNING:root:[rank 3] from below\n")


def test_a_keeper_in_c_code_holds_up_nobody():
    outcome = run(4, "busy_keeper")
    assert outcome.out == f"1\n{[str(1 << 18)] * 4 + ['keeper']}\n", outcome.err


@pytest.mark.parametrize("ranks", [0, 5])
def test_the_examples(ranks):
    assert launch(ranks, "examples/subsupervisors.py", "--ranks", 2).out == "92 solutions\n"
    assert launch(ranks, "examples/ensemble.py").out.endswith(
        "6 of 6 agree with the exact solution\n"
    )
