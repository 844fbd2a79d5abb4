"""Tells a real launch from inherited variables, without touching MPI."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

# Set by a rank for its children, which inherit the launcher's variables but are no ranks.
_MARKER = "AIOMPQ_LAUNCHED"
_IDENTIFYING = ("PMIX_NAMESPACE", "PMIX_RANK", "PMI_RANK", "PMI_SIZE", "PMI_PORT", "SLURM_STEP_ID")
# Slurm numbers its batch, extern and interactive steps from here.
_SPECIAL_SLURM_STEPS = 0xFFFFFFF0


@dataclass(frozen=True, slots=True)
class Launch:
    launcher: str
    size: int | None  # None if the launcher does not say


def detect_launch(env: Mapping[str, str] = os.environ) -> Launch | None:
    """The innermost launcher comes first: mpiexec in an allocation inherits Slurm's variables."""
    if is_child_of_a_rank(env):
        return None
    if size := _number(env, "OMPI_COMM_WORLD_SIZE"):
        return Launch("Open MPI's mpiexec", size)
    by_srun = _is_srun_step(env)
    if "SLURM_PTY_PORT" in env and "MPI_LOCALNRANKS" not in env:
        return None  # a shell from `srun --pty`: a step, but its other tasks run nothing of ours
    if size := _number(env, "PMI_SIZE"):
        hydra = "MPI_LOCALNRANKS" in env or not by_srun
        return Launch("Hydra (MPICH's or Intel MPI's mpiexec)" if hydra else "Slurm's srun", size)
    if by_srun:
        return Launch("Slurm's srun", _number(env, "SLURM_STEP_NUM_TASKS"))
    if any(n in env for n in ("PMIX_RANK", "PMI_RANK", "PMI_ID")):
        return Launch("a PMI launcher", None)
    return None


def is_child_of_a_rank(env: Mapping[str, str] = os.environ) -> bool:
    if _MARKER not in env:
        return False
    pid, socket, identity = (*env[_MARKER].split(":", 2), "", "")[:3]
    # Two Hydra launches can differ in nothing but the socket to their launcher.
    same_launch = identity == _identity(env) and _launcher_socket(env) in ("", socket)
    return same_launch and pid != str(os.getpid())


def mark_as_rank() -> None:
    env = os.environ
    env[_MARKER] = f"{os.getpid()}:{_launcher_socket(env)}:{_identity(env)}"


def mpi_is_running() -> bool:
    """Whether the program has initialised MPI by itself."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()


def fault_tolerance_is_on(env: Mapping[str, str] = os.environ) -> bool:
    """Open MPI's `--with-ft ulfm` sets this variable."""
    return env.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")


def _is_srun_step(env: Mapping[str, str]) -> bool:
    # A batch script has SLURM_NTASKS and SLURM_PROCID too; only a step has this count.
    return (
        bool(_number(env, "SLURM_STEP_NUM_TASKS"))
        and (_number(env, "SLURM_STEP_ID") or 0) < _SPECIAL_SLURM_STEPS
    )


def _number(env: Mapping[str, str], name: str) -> int | None:
    return int(env[name]) if env.get(name, "").isdecimal() else None


def _identity(env: Mapping[str, str]) -> str:
    return ",".join(env.get(name, "") for name in _IDENTIFYING)


def _launcher_socket(env: Mapping[str, str]) -> str:
    with suppress(OSError, KeyError, ValueError):
        status = os.fstat(int(env["PMI_FD"]))
        if stat.S_ISSOCK(status.st_mode):
            return str(status.st_ino)
    return ""
