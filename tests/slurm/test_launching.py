"""However a program is started under Slurm, its work runs once."""

import shlex

import pytest

WORK = "python -m tests.slurm.work"
LOCAL, RANKS = ["local"], ["3 ranks"]
SHELL = "srun -N2 -n3 --pty bash"
# Open MPI would count the allocation's tasks, and bind to cores that the nodes only claim.
SETTINGS = {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}

on_one_mpi = pytest.mark.parametrize("slurm", ["mpich"], indirect=True)


def typed(shell, line=None):
    words = [shell] if line is None else [shell, line]
    return f"python -m tests.slurm.terminal {shlex.join(words)}"


def batch(script):
    return f"sbatch --wait -N2 -n3 --wrap {shlex.quote(script)}"


def runs(slurm, command):
    (slurm.home / ".bashrc").write_text("PS1='READY> '\n")
    (slurm.home / "wrapper.sh").write_text(f"timeout 80 {WORK}\nexit $?\n")
    (slurm.home / "runs").touch()
    outcome = slurm.run(command, **SETTINGS)
    assert outcome.status == 0, outcome.out + outcome.err + slurm.batch_output()
    return (slurm.home / "runs").read_text().splitlines()


ON_RANKS = {
    "srun": f"srun -N2 -n3 {WORK}",
    "wrapper": "srun -N2 -n3 bash ~/wrapper.sh",
    "pty": typed(f"srun -N2 -n3 --pty {WORK}"),
    "pty-wrapper": typed("srun -N2 -n3 --pty bash ~/wrapper.sh"),
    "salloc-srun": typed("salloc -N2 -n3", f"srun -n3 {WORK}"),
    "salloc-srun-pty": typed("salloc -N2 -n3", f"srun -n3 --pty {WORK}"),
    "salloc-mpiexec": typed("salloc -N2 -n3", f"mpiexec -n 3 {WORK}"),
    "shell-srun": typed(SHELL, f"srun --overlap --mpi=PLUGIN -n3 {WORK}"),
    "shell-mpiexec": typed(SHELL, f"SLURM_OVERLAP=1 mpiexec -n 3 {WORK}"),
    "shell-batch-srun": typed(SHELL, batch(f"srun {WORK}")),
    "batch-mpiexec": batch(f"mpiexec -n 3 {WORK}"),
    "pmi2-step-batch-srun": "srun -n1 --mpi=pmi2 " + batch(f"srun --mpi=PLUGIN {WORK}"),
    "pmix-step-batch-srun": "srun -n1 --mpi=pmix " + batch(f"srun --mpi=PLUGIN {WORK}"),
    "rank-batch-srun": "mpiexec -n 1 " + batch(f"srun {WORK}"),
}
ON_LOCAL_WORKERS = {
    "batch": batch(WORK),
    "salloc": typed("salloc -N2 -n3", WORK),
    "salloc-command": f"salloc -N2 -n3 {WORK}",
    "shell": typed(SHELL, WORK),
    "shell-wrapper": typed(SHELL, "bash ~/wrapper.sh"),
    "shell-detached": typed(SHELL, f"setsid --fork {WORK} | cat"),
    "shell-batch": typed(SHELL, batch(WORK)),
    "step-batch": f"srun -N2 -n3 sh -c '[ $SLURM_PROCID != 1 ] || \"$@\"' - {batch(WORK)}",
    "step-batch-exec": "srun -n3 sh -c '[ $SLURM_PROCID != 0 ] || \"$@\"' - "
    + batch(f"exec {WORK}"),
    "rank-batch": "mpiexec -n 3 sh -c '[ $PMI_RANK$OMPI_COMM_WORLD_RANK != 1 ] || \"$@\"' - "
    + batch(WORK),
}


@pytest.mark.parametrize("way", ON_RANKS)
def test_one_run_on_ranks(slurm, way):
    assert runs(slurm, ON_RANKS[way].replace("PLUGIN", slurm.plugin)) == RANKS


@pytest.mark.parametrize("slurm", ["mpich", "openmpi"], indirect=True)
@pytest.mark.parametrize("way", ON_LOCAL_WORKERS)
def test_one_run_on_local_workers(slurm, way):
    assert runs(slurm, ON_LOCAL_WORKERS[way]) == LOCAL


def test_a_job_submits_a_batch_script(slurm):
    script = batch(f"{WORK} && srun {WORK}")
    assert runs(slurm, f"srun -N2 -n3 {WORK} {script}") == RANKS + LOCAL + RANKS


@pytest.mark.parametrize("inside", ["{}", "mpiexec -n 1 " + batch("{}")], ids=["login", "rank"])
def test_ranks_that_cannot_find_each_other(slurm, inside):
    outcome = slurm.run(inside.format(f"srun -N2 -n3 --mpi=none {WORK}"))
    assert outcome.status != 0
    assert f"`srun --mpi={slurm.plugin}`" in outcome.err + slurm.batch_output()
    assert not (slurm.home / "runs").exists()


@on_one_mpi
def test_a_container_that_hides_the_shell(slurm):
    (slurm.home / ".bashrc").write_text("PS1='READY> '\n")
    container = "unshare --pid --fork --mount-proc"
    outcome = slurm.run(typed(SHELL, f"{container} {WORK}"))
    assert "LaunchError: cannot tell" in outcome.out
    assert not (slurm.home / "runs").exists()
    assert runs(slurm, typed(SHELL, f"unset ${{!SLURM_@}} ${{!PMI@}}; {container} {WORK}")) == LOCAL


@pytest.mark.parametrize("inside", ["{}", typed("salloc -N2 -n3", "{}")], ids=["login", "salloc"])
def test_the_doctor(slurm, inside):
    (slurm.home / ".bashrc").write_text("PS1='READY> '\n")
    outcome = slurm.run(inside.format("srun -N2 -n3 aiompq doctor"))
    assert outcome.status == 0, outcome.out + outcome.err
    assert outcome.out.count("launcher:") == 1
    for text in ("launcher: Slurm's srun", f"--mpi={slurm.plugin}", "rank 0: n1", "rank 2: n2"):
        assert text in outcome.out


def test_the_doctor_alone_names_the_plugin(slurm):
    outcome = slurm.run("aiompq doctor")
    assert (outcome.status, f"--mpi={slurm.plugin}" in outcome.out) == (0, True), outcome.out


@pytest.mark.parametrize(
    ("slurm", "wrong"),
    [("mpich", "pmix"), ("openmpi", "pmi2"), ("impi", "none")],
    indirect=["slurm"],
)
def test_the_doctor_under_the_wrong_plugin(slurm, wrong):
    outcome = slurm.run(f"srun -N2 -n3 --kill-on-bad-exit --mpi={wrong} aiompq doctor")
    assert outcome.status != 0
    assert outcome.out.count(f"--mpi={slurm.plugin}") == 1
