import os
import re

import pytest

from tests.launching import ROOT, Launch, is_open_mpi, launch, mpi_vendor
from tests.mpi.test_stopping import PROGRAMS, run

pytestmark = [pytest.mark.mpi, pytest.mark.every_mpi]


def printed(*args, ranks=3, **how):
    outcome = launch(ranks, *PROGRAMS, *args, limit=150, **how)
    assert (outcome.status, outcome.err) == (0, "")
    return outcome.out.splitlines()


def test_objects_of_the_main_script():
    checks, error, alive = printed("main_script_objects")
    assert checks == "True True True"
    assert "cannot find the function only_on_the_boss" in error
    assert alive == "[1, 1]"


def test_runs_mix_with_the_programs_own_mpi():
    assert printed("with_own_traffic", ranks=4) == [
        "[4, 'no jobs', 8, 15, [[0], [1], None, None], [1]]"
    ]


def test_a_launcher_that_does_not_match_the_library():
    foreign = {"PMI_SIZE": "4"} if is_open_mpi() else {"OMPI_COMM_WORLD_SIZE": "4"}
    outcome = run("count_workers", ranks=0, env=foreign)
    assert (outcome.status, outcome.out) == (1, "")
    launcher = "Hydra" if is_open_mpi() else "Open MPI's mpiexec"
    assert f"LaunchError: {launcher}" in outcome.err
    assert f"4 ranks, but {mpi_vendor()}" in outcome.err


def test_an_inherited_claim_of_one_rank_does_not_hide_a_launch():
    inherited = {"PMI_SIZE": "1"} if is_open_mpi() else {"OMPI_COMM_WORLD_SIZE": "1"}
    assert printed("count_workers", env=inherited) == ["workers 2 True"]


def test_a_task_of_srun_is_a_launch_even_below_an_interactive_shell():
    step = {"SLURM_STEP_NUM_TASKS": "3", "SLURM_STEP_ID": "1", "SLURM_PTY_PORT": "4000"}
    outcome = run("count_workers", ranks=0, env=step)
    assert (outcome.status, outcome.out) == (1, "")
    assert "LaunchError: Slurm's srun started 3 ranks" in outcome.err
    assert f"`srun --mpi={'pmi2' if mpi_vendor() == 'MPICH' else 'pmix'}`" in outcome.err


def test_a_launcher_that_gives_a_rank_but_no_size():
    if not is_open_mpi():
        pytest.skip("MPICH and Intel MPI would look for that launcher")
    outcome = run("count_workers", ranks=0, env={"PMI_ID": "2"})
    assert (outcome.status, outcome.out) == (1, "")
    assert "started several ranks" in outcome.err


def test_a_launcher_but_no_library():
    outcome = run("count_workers", env={"MPI4PY_LIBMPI": "no-such-libmpi.so"})
    assert (outcome.status != 0, outcome.out) == (True, "")
    assert "LaunchError" in outcome.err
    assert "pip install mpich" in outcome.err


def test_an_allocation_is_not_a_launch_and_needs_no_library():
    env = {"SLURM_NTASKS": "8", "SLURM_PROCID": "0", "MPI4PY_LIBMPI": "no-such-libmpi.so"}
    assert printed("count_workers", ranks=0, env=env) == ["workers 1 False"]


def test_open_boss_under_a_launcher_needs_start():
    outcome = run("open_without_start")
    assert (outcome.status != 0, outcome.out) == (True, "")
    assert "with aiompq.start() as is_boss" in outcome.err


def test_a_job_may_start_processes():
    assert printed("children") == ["('workers 1 False', [3, 3])"]


@pytest.mark.slow
def test_a_flood_while_the_boss_blocks():
    assert printed("flood_a_blocked_boss") == ["500000 499999 True"]


@pytest.mark.slow
@pytest.mark.once
def test_memory_levels_off_with_an_endless_input():
    (growth_mib,) = printed("endless_input")
    assert int(growth_mib) < 60  # 400 MiB pass through in between


def test_a_value_of_many_chunks():
    assert printed("huge", 3_000_008, 1000) == ["True True"]


@pytest.mark.skipif("AIOMPQ_TEST_HUGE" not in os.environ, reason="needs 12 GiB: AIOMPQ_TEST_HUGE=1")
def test_a_value_over_2_gib():
    assert printed("huge", int(2.1 * 2**30), 0) == ["True True"]


@pytest.mark.parametrize("kept", [[], ["PALS_RANKID=0", "PALS_APID=1"]])
def test_a_cleaned_environment_is_an_error_and_not_three_runs(kept):
    wrapper = ["env", "-i", f"PYTHONPATH={ROOT}", *kept]
    with Launch(3, *PROGRAMS, "count_workers", wrapper=wrapper) as running:
        outcome = running.finish()
    assert (outcome.status != 0, outcome.out) == (True, "")
    assert re.search("LaunchError: .*(Hydra|Open MPI).*have been removed", outcome.err)


def test_a_job_may_start_a_program_of_its_own_with_a_clean_environment():
    inner = "import aiompq; print(aiompq.run(lambda boss: boss.map(abs, [-1])))"
    job = f"aiompq.Job(subprocess.check_output, [sys.executable, '-c', {inner!r}], env={{}})"
    outer = f"import aiompq, subprocess, sys; print(aiompq.run(lambda boss: boss.call({job})))"
    assert "b'[1]\\n'" in launch(2, "-c", outer).out
