import os

import pytest

from aiompq import LaunchError
from aiompq._entry.launch import detect_launch, forget_earlier_launches, mark_as_rank
from aiompq._entry.lineage import Process

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "8"}
TASK = STEP | {"SLURM_TASK_PID": "101"}
PTY = TASK | {"SLURM_PTY_PORT": "4000"}
PMI2 = {"PMI_SIZE": "8", "PMI_RANK": "0", "PMI_FD": "11", "PMI_JOBID": "7.0"}
PMIX = {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0", "PMIX_SERVER_URI4": "x"}
HYDRA = {"PMI_SIZE": "3", "PMI_RANK": "0", "MPI_LOCALNRANKS": "3"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "3", "PMIX_NAMESPACE": "prterun-n1-5@1", "PMIX_RANK": "0"}
PROGRAM, SCRIPT = "python program.py", "/bin/sh /var/spool/job00007/slurm_script"


def tree(env, *commands, step=None, terminal=False):
    """Slurm's task comes first and this process last. With no `step`, slurmstepd is hidden."""
    processes = [
        Process(pid, os.path.basename(command.split()[0]), command.split(), env, terminal)
        for pid, command in enumerate(commands, 101)
    ]
    daemon = [Process(100, "slurmstepd", [f"slurmstepd: [7.{step}]"])] if step else []
    return [*reversed(processes), *daemon]


@pytest.mark.parametrize(
    ("env", "launcher", "size"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "3"}, "Open MPI", 3),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "3"}, "Open MPI", 3),
        ({"PMI_SIZE": "4", "PMI_RANK": "1"}, "Hydra", 4),
        (STEP | {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, "Hydra", 4),
        (STEP | {"PMI_SIZE": "8"}, "srun", 8),
        (STEP, "srun", 8),
        (STEP | {"SLURM_PTY_PORT": "4000", "SLURM_PROCID": "1"}, "srun", 8),
        (STEP | {"PMI_SIZE": "1", "PMI_RANK": "0"}, "srun", 8),
        ({"OMPI_COMM_WORLD_SIZE": "1", "PMI_SIZE": "4"}, "Hydra", 4),
        ({"PMIX_RANK": "2"}, "PMI", None),
    ],
)
def test_launchers(env, launcher, size):
    launch = detect_launch(env)
    assert launcher in launch.launcher
    assert launch.size == size


@pytest.mark.parametrize(
    "env",
    [
        {},
        BATCH,
        STEP | {"SLURM_STEP_ID": "4294967290"},
        {"PMI_SIZE": "many"},
    ],
)
def test_what_is_not_a_launch(env):
    assert detect_launch(env) is None


def test_a_child_is_no_rank_unless_it_has_a_launch_of_its_own(monkeypatch):
    monkeypatch.setattr(os, "environ", {"OMPI_COMM_WORLD_SIZE": "3", "PMIX_NAMESPACE": "a"})
    mark_as_rank()
    assert detect_launch(os.environ)
    monkeypatch.setattr(os, "getpid", lambda: 1)
    assert detect_launch(os.environ) is None
    assert detect_launch(os.environ | {"PMIX_NAMESPACE": "b"})


def test_a_job_may_launch_a_step_with_the_same_number_as_its_own(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(STEP))
    mark_as_rank()
    monkeypatch.setattr(os, "getpid", lambda: 1)
    assert detect_launch(os.environ) is None
    assert detect_launch(os.environ | {"SLURM_JOB_ID": "8"}).size == 8


@pytest.mark.parametrize("plugin", [{}, PMI2, PMIX])
@pytest.mark.parametrize(
    "commands",
    [
        ["/usr/bin/bash", PROGRAM],
        ["-zsh", "bash wrapper.sh", PROGRAM],
        ["bash --rcfile mine -i", PROGRAM],
        ["apptainer shell image", "bash --norc", PROGRAM],
        ["python3.11"],
        ["/venv/bin/python /venv/bin/ipython --no-banner"],
    ],
)
def test_what_is_typed_under_pty_is_not_a_launch(commands, plugin):
    env = PTY | plugin
    assert detect_launch(env, tree(env, *commands, step="0", terminal=True)) is None


@pytest.mark.parametrize("step", ["0", None])
@pytest.mark.parametrize(
    ("commands", "terminal"),
    [
        ([PROGRAM], True),
        (["python -mprogram"], True),
        (["python -i program.py"], True),
        (["python /venv/bin/ipython program.py"], True),
        (["bash -l wrapper.sh", PROGRAM], True),
        (["bash -ic program", PROGRAM], True),
        ([PROGRAM], False),
        (["bash", PROGRAM], False),  # Without --pty, every task's shell gets the input.
    ],
)
def test_what_every_task_runs_is_a_launch(commands, terminal, step):
    assert detect_launch(PTY, tree(PTY, *commands, step=step, terminal=terminal)).size == 8


@pytest.mark.parametrize("inherited", [{}, PMI2, PMIX, HYDRA, OPEN_MPI])
@pytest.mark.parametrize(
    ("commands", "step"),
    [([SCRIPT, PROGRAM], "batch"), ([SCRIPT, PROGRAM], None), ([PROGRAM], "batch")],
)
def test_a_batch_script_is_no_launch_whatever_it_inherits(commands, step, inherited):
    env = PTY | inherited
    assert detect_launch(env, tree(env, *commands, step=step)) is None


def test_a_hidden_batch_script_is_known_by_the_step_of_another_job():
    env = TASK | PMIX | {"SLURM_JOB_ID": "8", "ENVIRONMENT": "BATCH"}
    assert detect_launch(env, tree(env, PROGRAM)) is None
    for task in ({"SLURM_PROCID": "1"}, {"PMI_JOBID": "8.0"}):
        assert detect_launch(env | task, tree(env | task, PROGRAM)).size == 8


@pytest.mark.parametrize("inherited", [HYDRA | {"PMI_SIZE": "1"}, {"OMPI_COMM_WORLD_SIZE": "1"}])
def test_srun_counts_for_more_than_an_inherited_mpiexec(inherited):
    env = TASK | inherited
    launch = detect_launch(env, tree(env, "bash wrapper.sh", PROGRAM, step="0"))
    assert (launch.by_srun, launch.size) == (True, 8)


@pytest.mark.parametrize(("task", "step"), [("bash", "0"), (SCRIPT, "batch")])
@pytest.mark.parametrize(
    ("starter", "launcher"), [("prterun", "Open"), ("hydra_pmi_proxy", "Hydra")]
)
def test_the_nearest_mpiexec_counts(task, step, starter, launcher):
    env = PTY | HYDRA | OPEN_MPI
    lineage = tree(env, task, starter, PROGRAM, step=step, terminal=True)
    assert detect_launch(env, lineage).launcher.startswith(launcher)


def test_an_unknown_launcher_is_known_by_the_variables_that_it_adds():
    lineage = tree(TASK, SCRIPT, "starter", PROGRAM, step="batch")
    launch = detect_launch(TASK | {"PMI_RANK": "2"}, lineage)
    assert (launch.size, launch.at_least) == (None, 3)


@pytest.mark.parametrize("more", [{"SLURM_PTY_PORT": "4000"}, {"OMPI_COMM_WORLD_SIZE": "1"}])
def test_what_cannot_be_told_is_an_error(more):
    with pytest.raises(LaunchError, match=r"cannot tell.*For ranks.*For local workers"):
        detect_launch(STEP | more, [Process(1, "python", PROGRAM.split(), {}, True)])


@pytest.mark.parametrize(
    ("own", "inherited"),
    [
        (PMI2, PMIX | {"PMIX_NAMESPACE": "slurm.pmix.6.0"}),
        (PMI2, OPEN_MPI),
        (PMIX, PMI2 | {"PMI_JOBID": "7.1"}),
        (PMIX, HYDRA),
        ({"PMI_JOBID": "7", "PMI_RANK": "0"}, {}),
    ],
)
def test_only_the_steps_own_plugin_is_left_for_mpi(own, inherited):
    kept = own | {"PMIX_MCA_psec": "native"}
    env = STEP | inherited | kept
    forget_earlier_launches(env)
    assert {name: value for name, value in env.items() if name.startswith("PMI")} == kept


# These environments and trees are made up, from the launchers' manuals.
OTHERS = [
    ("palsd", {"PALS_RANKID": "2", "PALS_APID": "1"}, "PALS", None),
    ("palsd", {"PALS_RANKID": "0", "PMI_RANK": "0", "PMI_SIZE": "3"}, "PALS", None),
    ("apshepherd", {"ALPS_APP_PE": "2"}, "aprun", None),
    ("jsmd", {"JSM_NAMESPACE_RANK": "2", "JSM_NAMESPACE_SIZE": "3"}, "jsrun", 3),
    ("flux-shell", {"FLUX_TASK_RANK": "2", "FLUX_JOB_SIZE": "3", "PMI_SIZE": "3"}, "Flux", 3),
]


@pytest.mark.parametrize(("starter", "env", "launcher", "size"), OTHERS)
def test_other_launchers(starter, env, launcher, size):
    under_slurm = TASK | env
    for launch in (
        detect_launch(env, tree(env, PROGRAM)),
        detect_launch(env, tree(env, "pbs_mom", "bash script", starter, PROGRAM)),
        detect_launch(under_slurm, tree(TASK, "flux-broker", starter, PROGRAM, step="0")),
    ):
        assert launcher in launch.launcher
        assert (launch.size, launch.at_least) == (size, 3)


@pytest.mark.parametrize("env", [env for _, env, _, _ in OTHERS if "PMI_SIZE" not in env])
def test_their_variables_may_be_inherited(env):
    assert detect_launch(env, tree(env, "pbs_mom", "bash script", PROGRAM)) is None
    assert detect_launch(env | TASK, tree(env | TASK, SCRIPT, PROGRAM, step="batch")) is None
    assert detect_launch(env | TASK, tree(env | TASK, PROGRAM, step="0")).by_srun
    assert "Hydra" in detect_launch(env | HYDRA, tree(env, "hydra_pmi_proxy", PROGRAM)).launcher


def cleaned(lineage):
    return [Process(999, "python", PROGRAM.split()), *lineage]


@pytest.mark.parametrize(
    ("above", "launcher"),
    [
        (tree({}, "hydra_pmi_proxy"), "Hydra"),
        (tree({}, "prterun", "bash wrapper.sh"), "Open MPI"),
        (tree({}, "palsd"), "PALS"),
        (tree({}, step="0"), "srun"),
        (tree(TASK, "apptainer exec --cleanenv image"), "srun"),
    ],
)
def test_a_launcher_whose_variables_were_removed_is_an_error(above, launcher):
    with pytest.raises(LaunchError, match=f"{launcher}.*have been removed"):
        detect_launch({}, cleaned(above))
    assert detect_launch({"AIOMPQ_ALONE": "1"}, cleaned(above)) is None


@pytest.mark.parametrize(
    "above",
    [
        tree({}, step="batch"),
        tree(TASK, SCRIPT, step="batch"),
        tree(PTY, "bash", step="0", terminal=True),
        tree(TASK | {"SLURM_STEP_NUM_TASKS": "1"}, "apptainer exec --cleanenv image", step="0"),
        tree(TASK, "flux-broker", "bash script", step="0")[1:],
        tree({}, "palsd", "sshd", "bash script"),
    ],
)
def test_a_clean_environment_is_otherwise_no_launch(above):
    assert detect_launch({}, cleaned(above)) is None
