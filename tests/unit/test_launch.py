import os

import pytest

from aiompq._entry.launch import detect_launch, mark_as_rank

BATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
STEP = BATCH | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "8"}


@pytest.mark.parametrize(
    ("env", "launcher", "size"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "3"}, "Open MPI", 3),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "3"}, "Open MPI", 3),
        ({"PMI_SIZE": "4", "PMI_RANK": "1"}, "Hydra", 4),
        (STEP | {"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, "Hydra", 4),
        (STEP | {"PMI_SIZE": "8"}, "srun", 8),
        (STEP, "srun", 8),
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
        STEP | {"SLURM_PTY_PORT": "4000"},
        STEP | {"SLURM_PTY_PORT": "4000", "PMI_SIZE": "8", "PMI_RANK": "0"},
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
