"""A dead rank ends the run and is named, also where Slurm lets the other tasks live."""

import re

import pytest

PROGRAM = "python -m tests.mpi.signalled"
under_pmi2 = pytest.mark.parametrize("slurm", ["mpich"], indirect=True)


# With three tasks, ranks 0 and 1 share the first node and rank 2 is alone on the second.
@under_pmi2
@pytest.mark.parametrize(
    ("tasks", "rank", "how", "flags"),
    [
        (3, 1, "kill", ""),
        (3, 2, "kill", ""),
        (3, 0, "kill", ""),
        (2, 0, "kill", ""),
        (3, 1, "exit", "--kill-on-bad-exit"),
        (3, 2, "exit", "--kill-on-bad-exit"),
    ],
)
def test_a_death_that_slurm_ignores(slurm, tasks, rank, how, flags):
    outcome = slurm.run(f"srun -N2 -n{tasks} {flags} {PROGRAM} dies {rank} {how}", limit=60)
    assert outcome.status != 0
    assert len(re.findall(rf"aiompq: rank {rank} \(n.\) has died", outcome.err)) == 1, outcome.err


@pytest.mark.parametrize("rank", [1, 2])
def test_a_death_that_slurm_answers(slurm, rank):
    outcome = slurm.run(f"srun -N2 -n3 --kill-on-bad-exit {PROGRAM} dies {rank} kill", limit=60)
    assert outcome.status != 0
    assert f"task {rank}: Killed" in outcome.err
    assert ("`grace`" in outcome.err, "Traceback" in outcome.err) == (False, False), outcome.err
    # Open MPI may end the boss itself, with its own error code, when it hears of the death.
    dead = [str(rank), *re.findall(r"task (0): Exited with exit code 14\b", outcome.err)]
    named = re.findall(r"rank (.) \(n.\) has died", outcome.err)
    assert named in ([], *([each] for each in dead)), outcome.err
    # From another node, the boss hears Slurm's SIGTERM before it can know of the death.
    assert outcome.err.count("aiompq:") <= (1 if rank == 1 else 3), outcome.err


@under_pmi2
def test_a_long_c_call_is_not_taken_for_a_death(slurm):
    outcome = slurm.run(f"srun -N2 -n3 {PROGRAM} holds_the_gil 25")
    assert (outcome.status, outcome.out, outcome.err) == (0, "finished 2\n", "")
