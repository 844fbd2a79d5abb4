"""Tells a real launch from inherited variables, without touching MPI.

A launcher's variables outlive their launch: `sbatch` and `srun` copy the whole environment of
whoever calls them, so under Slurm a process may carry those of several launchers at once. The
process tree is never copied. It shows whether an `mpiexec` lies between Slurm and this process, and
whether Slurm started a batch script, a prompt, or one of a step's tasks. So the tree says which
launcher counts, and that launcher's variables say how many ranks there are.

Where the tree is hidden, as in a container, the variables decide alone. Doubt then ends in a launch
or in an error. A false launch fails with a message, while a missed one runs all the work on every
rank and looks like a success. So does a launch whose variables have been removed on the way, and
that is an error for the same reason.
"""

from __future__ import annotations

import os
import re
import stat
import sys
from collections.abc import Mapping, MutableMapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

from .._errors import LaunchError
from .lineage import Process, is_prompt, lineage_of, uses_mpi
from .other_launchers import OTHER_LAUNCHERS, VARIABLES_OF_OTHERS, OtherLauncher, begins_afresh

# Set by a rank for its children, which inherit the launcher's variables but are no ranks.
_MARKER = "AIOMPQ_LAUNCHED"
# By this the user says that a process with a launcher above it is meant to run by itself.
_ALONE = "AIOMPQ_ALONE"
_RANKS = "PMIX_RANK", "PMI_RANK", "PMI_ID"
_OF_PMI = *_RANKS, "PMIX_NAMESPACE", "PMI_SIZE", "PMI_PORT", "OMPI_COMM_WORLD_SIZE"
_OF_LAUNCHERS = *_OF_PMI, *VARIABLES_OF_OTHERS
_IDENTIFYING = *_OF_LAUNCHERS, "SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_TASK_PID"
# Slurm numbers its batch, extern and interactive steps from here.
_SPECIAL_SLURM_STEPS = 0xFFFFFFF0

_OPEN_MPI = "Open MPI's mpiexec"
_HYDRA = "Hydra (MPICH's or Intel MPI's mpiexec)"
_SRUN = "Slurm's srun"
# The names of the processes that start ranks. Hydra's mpiexec always has a proxy below it, so an
# mpiexec that is met first on the way up is Open MPI's.
_STARTERS = {
    _HYDRA: re.compile(r"hydra_.*|pmi_proxy"),
    _OPEN_MPI: re.compile(r"[op]rte(d|run)?|mpi(exec|run)(\.openmpi)?"),
}

# For each of srun's plugins: the variable in which it names its step, and the variables that lead
# an MPI library to it. Settings such as PMIX_MCA_* are the user's, and are not among them.
_PLUGINS = {
    "PMI_JOBID": re.compile(
        r"PMI_(FD|PORT|ID|RANK|SIZE|JOBID)|MPI_LOCAL\w+|(I_MPI_)?HYDRA_\w+"
        r"|I_MPI_(INFO_\w+|PIN_INFO|PIN_MAPPING)"
    ),
    "PMIX_NAMESPACE": re.compile(r"PMIX_(NAMESPACE|RANK|SERVER_URI\d*)"),
}
_STEP_NAME = re.compile(r"(?:slurm\.pmix\.)?(\d+)\.(\d+)")
_SRUN_OPTIONS = {"Open MPI": "--mpi=pmix", "MPICH": "--mpi=pmi2", "Intel MPI": "--mpi=pmix"}


@dataclass(frozen=True, slots=True)
class Launch:
    launcher: str
    size: int | None  # It is None if the launcher does not say.
    at_least: int = 1  # Where the size is not known, the variables show this much.

    @property
    def by_srun(self) -> bool:
        return self.launcher == _SRUN


def detect_launch(
    env: Mapping[str, str] = os.environ, lineage: Sequence[Process] | None = None
) -> Launch | None:
    """The launch of which this process is a rank. `lineage` is this process and its ancestors."""
    if is_child_of_a_rank(env):
        return None
    lineage = lineage_of(os.getpid()) if lineage is None else lineage
    if _has_variables(env) and not _lacks_those_of_its_mpiexec(env, lineage):
        return _by_variables_and_tree(env, lineage)
    if _ALONE not in env and (launcher := _launcher_without_variables(env, lineage)):
        raise LaunchError(
            f"this process was started by {launcher}, but that launcher's variables have been "
            "removed, as by `env -i` or a container's `--cleanenv`. MPI cannot find the other "
            "ranks without them, and each would run all the work. Pass the environment on. If "
            f"this process is meant to run by itself, set {_ALONE}=1."
        )
    return None


def _has_variables(env: Mapping[str, str]) -> bool:
    return any(name in env for name in (*_OF_LAUNCHERS, "SLURM_STEP_NUM_TASKS"))


def _lacks_those_of_its_mpiexec(env: Mapping[str, str], lineage: Sequence[Process]) -> bool:
    """Whatever other variables it has are then inherited, or are not enough."""
    nearest = next(filter(None, map(_launcher_called, lineage[1:])), None)
    return nearest in _STARTERS and not any(name in env for name in _OF_PMI) and not _by_srun(env)


def _launcher_without_variables(env: Mapping[str, str], lineage: Sequence[Process]) -> str | None:
    """The nearest ancestor decides that is a launcher, or that still has a launcher's variables."""
    for at, process in enumerate(lineage[1:], 1):
        if begins_afresh(process) or (process.has_terminal and is_prompt(process.command)):
            return None
        if launcher := _launcher_called(process):
            return launcher
        if process.name == "slurmstepd":
            is_a_task = re.match(r"slurmstepd: \[\d+\.\d+", " ".join(process.command))
            return _SRUN if is_a_task else None
        if _has_variables(process.env):
            if _is_below_a_rank(env, lineage[at:]):
                return None
            launch = _by_variables_and_tree(process.env, lineage[at:])
            return launch.launcher if launch is not None and launch.size != 1 else None
    return None


def _launcher_called(process: Process) -> str | None:
    starters = _STARTERS | {other.name: other.starter for other in OTHER_LAUNCHERS}
    return next((name for name in starters if starters[name].fullmatch(process.name)), None)


def _is_below_a_rank(env: Mapping[str, str], ancestors: Sequence[Process]) -> bool:
    """A job may start a program without the variables, so that it is not taken for the rank."""
    inside = list(takewhile(lambda process: not _launcher_called(process), ancestors))
    marked_pid = env.get(_MARKER, "").partition(":")[0]
    return any(str(process.pid) == marked_pid or uses_mpi(process) for process in inside)


def _by_variables_and_tree(env: Mapping[str, str], lineage: Sequence[Process]) -> Launch | None:
    if launch := _by_nearest_mpiexec(env, lineage):
        return launch
    from_task = _from_slurm_task(env, lineage)
    if not from_task:
        return _by_variables_alone(env, lineage)
    task = from_task[0]
    if task.pid != lineage[0].pid and any(
        env[name] != task.env.get(name) for name in _OF_LAUNCHERS if name in env
    ):
        # A launcher whose name is not known here has set variables since Slurm started the task.
        return _by_another(env, lineage) or _by_mpiexec(env) or _by_pmi(env) or _by_srun(env)
    if _is_batch_script(env, from_task) or _was_typed(env, [*lineage, task]):
        return None
    return _by_srun(env)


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


def forget_earlier_launches(env: MutableMapping[str, str] = os.environ) -> None:
    """In a task of srun, remove what would lead MPI to a launcher that did not start it."""
    if "SLURM_HET_SIZE" in env:
        return  # The parts of a heterogeneous job share a name that is not each part's own.
    here = env.get("SLURM_JOB_ID"), env.get("SLURM_STEP_ID")
    of_an_mpiexec = {
        "PMI_JOBID": "MPI_LOCALNRANKS" in env or "I_MPI_HYDRA_UUID" in env,
        "PMIX_NAMESPACE": "OMPI_COMM_WORLD_SIZE" in env,
    }
    for variable, leads in _PLUGINS.items():
        step = _step_named_by(env, variable)
        if step != here and (step or of_an_mpiexec[variable]):
            for name in [name for name in env if leads.fullmatch(name)]:
                del env[name]


def srun_option(library: str) -> str:
    """The plugin through which the ranks of this MPI library find each other."""
    known = (option for name, option in _SRUN_OPTIONS.items() if library.startswith(name))
    return next(known, "--mpi=pmix or --mpi=pmi2")


def srun_option_in_use(env: Mapping[str, str] = os.environ) -> str | None:
    here = env.get("SLURM_JOB_ID"), env.get("SLURM_STEP_ID")
    options = {"PMI_JOBID": "--mpi=pmi2", "PMIX_NAMESPACE": "--mpi=pmix"}
    return next((options[name] for name in options if _step_named_by(env, name) == here), None)


def mpi_is_running() -> bool:
    """Whether the program has initialised MPI by itself."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()


def fault_tolerance_is_on(env: Mapping[str, str] = os.environ) -> bool:
    """Open MPI's `--with-ft ulfm` sets this variable."""
    return env.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")


def _by_nearest_mpiexec(env: Mapping[str, str], lineage: Sequence[Process]) -> Launch | None:
    for process in lineage[1:]:
        if process.name == "slurmstepd":
            break
        for other in OTHER_LAUNCHERS:
            if other.starter.fullmatch(process.name) and other.rank_variable in env:
                return _by_another(env, lineage, [other])
        for launcher, names in _STARTERS.items():
            if names.fullmatch(process.name):
                if size := _claims(env).get(launcher):
                    return Launch(launcher, size)
                return _by_mpiexec(env) or (_by_pmi(env) if launcher == _HYDRA else None)
    return None


def _by_another(
    env: Mapping[str, str],
    lineage: Sequence[Process],
    candidates: Sequence[OtherLauncher] = OTHER_LAUNCHERS,
) -> Launch | None:
    """Their variables are inherited if a new session or a batch script has begun since."""
    below = takewhile(lambda process: not _launcher_called(process), lineage[1:])
    if any(map(begins_afresh, below)):
        return None
    for other in candidates:
        if (rank := _number(env, other.rank_variable)) is not None:
            size = _number(env, other.size_variable)
            # A size that is only PMI's may be inherited, so it must not hide a launch.
            return Launch(other.name, size, max(rank + 1, _number(env, "PMI_SIZE") or 1))
    return None


def _by_mpiexec(env: Mapping[str, str]) -> Launch | None:
    """One of two claims is inherited. A claim of one rank is never checked, so it comes last."""
    claims = sorted(_claims(env).items(), key=lambda claim: claim[1] == 1)
    return Launch(*claims[0]) if claims else None


def _claims(env: Mapping[str, str]) -> dict[str, int]:
    """The numbers of ranks that the variables of each kind of mpiexec give."""
    sizes = {_OPEN_MPI: _number(env, "OMPI_COMM_WORLD_SIZE")}
    # Slurm's pmi2 plugin sets PMI_SIZE too, but only Hydra counts the ranks of a host.
    if "MPI_LOCALNRANKS" in env or not _by_srun(env):
        sizes[_HYDRA] = _number(env, "PMI_SIZE")
    return {launcher: size for launcher, size in sizes.items() if size}


def _by_srun(env: Mapping[str, str]) -> Launch | None:
    # A batch script has SLURM_NTASKS and SLURM_PROCID too; only a step has this count.
    size = _number(env, "SLURM_STEP_NUM_TASKS")
    if not size or (_number(env, "SLURM_STEP_ID") or 0) >= _SPECIAL_SLURM_STEPS:
        return None
    return Launch(_SRUN, size)


def _by_pmi(env: Mapping[str, str]) -> Launch | None:
    ranks = [_number(env, name) or 0 for name in _RANKS if name in env]
    return Launch("a PMI launcher", None, max(ranks) + 1) if ranks else None


def _by_variables_alone(env: Mapping[str, str], lineage: Sequence[Process]) -> Launch | None:
    mpiexec = _by_mpiexec(env)
    srun = _by_srun(env)
    if srun is None:
        # Those others set `PMI_SIZE` too, but only Hydra counts the ranks of a host.
        is_certain = "MPI_LOCALNRANKS" in env or "OMPI_COMM_WORLD_SIZE" in env
        another = None if is_certain and mpiexec else _by_another(env, lineage)
        return another or mpiexec or _by_pmi(env)
    if mpiexec is not None:
        if mpiexec.size == 1 and srun.size != 1 and not _was_typed(env, lineage):
            raise _cannot_tell(srun, "the only rank of an mpiexec")
        return mpiexec
    if _is_batch_script(env, []) or _was_typed(env, lineage):
        return None
    if srun.size != 1 and _has_the_pty(env) and lineage[0].has_terminal:
        raise _cannot_tell(srun, "a command typed in the shell of `srun --pty`")
    return srun


def _cannot_tell(srun: Launch, otherwise: str) -> LaunchError:
    return LaunchError(
        f"cannot tell whether this process is one of srun's {srun.size} tasks or {otherwise}, "
        "because the process that Slurm started is hidden, as it is in some containers. For ranks, "
        "use srun without --pty from a fresh login. For local workers, remove Slurm's variables "
        "first: `unset ${!SLURM_@} ${!PMI@}` in bash."
    )


def _from_slurm_task(env: Mapping[str, str], lineage: Sequence[Process]) -> Sequence[Process]:
    """The process that Slurm started, then its ancestors. Empty if it cannot be seen."""
    if not (pid := _number(env, "SLURM_TASK_PID")):
        return []
    pids = [process.pid for process in lineage]
    # A process that was detached, as by tmux or setsid, no longer descends from the task.
    found = lineage[pids.index(pid) :] if pid in pids else lineage_of(pid)
    # On another host, or in a container, that number may belong to an unrelated process.
    return found if found and (pid == pids[0] or _is_of_this_task(found[0], env)) else []


def _is_of_this_task(process: Process, env: Mapping[str, str]) -> bool:
    return "SLURM_TASK_PID" in env and process.env.get("SLURM_TASK_PID") == env["SLURM_TASK_PID"]


def _is_batch_script(env: Mapping[str, str], from_task: Sequence[Process]) -> bool:
    """A script that was submitted from inside a step has all the variables of that step."""
    if _number(env, "SLURM_PROCID"):
        return False
    for parent in from_task[1:]:
        if title := re.match(r"slurmstepd: \[\w+\.(\w+)", " ".join(parent.command)):
            return title[1] == "batch"
    # Many sites hide other users' processes, and slurmstepd is root's.
    if from_task and any(word.endswith("/slurm_script") for word in from_task[0].command[:3]):
        return True
    jobs = {step[0] for variable in _PLUGINS if (step := _step_named_by(env, variable))}
    from_another_job = bool(jobs) and env.get("SLURM_JOB_ID") not in jobs
    return from_another_job and env.get("ENVIRONMENT") == "BATCH" and "SLURM_HET_SIZE" not in env


def _was_typed(env: Mapping[str, str], processes: Sequence[Process]) -> bool:
    """Only the first task of `srun --pty bash` reads commands. The others end at once."""
    return _has_the_pty(env) and any(
        process.has_terminal and _is_of_this_task(process, env) and is_prompt(process.command)
        for process in processes
    )


def _has_the_pty(env: Mapping[str, str]) -> bool:
    """This is necessary but not enough: every srun and sbatch from there inherits the port."""
    return "SLURM_PTY_PORT" in env and not _number(env, "SLURM_PROCID")


def _step_named_by(env: Mapping[str, str], variable: str) -> tuple[str, str] | None:
    name = _STEP_NAME.fullmatch(env.get(variable, ""))
    return (name[1], name[2]) if name else None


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
