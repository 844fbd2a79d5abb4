"""Starts MPI programs with a time limit, on this host only. The benchmarks use it too."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
ULFM = ("--with-ft", "ulfm")
# MPICH then treats each rank as a host of its own, and sends everything through its network layer.
BETWEEN_HOSTS = {"MPIR_CVAR_NOLOCAL": "1"}

_TAG = "LAUNCH_TAG"
_ENVIRONMENT = {
    "I_MPI_FABRICS": "shm",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "UCX_TLS": "self,sm",
    "PYTHONPATH": str(ROOT),
}


@cache
def mpiexec_version() -> str:
    assert MPIEXEC, "no mpiexec: pip install mpich"
    return subprocess.run([MPIEXEC, "--version"], capture_output=True, text=True, timeout=60).stdout


def is_open_mpi() -> bool:
    return "Open" in mpiexec_version()


def mpi_vendor() -> str:
    """The name that the library gives itself."""
    if is_open_mpi():
        return "Open MPI"
    return "Intel MPI" if "Intel" in mpiexec_version() else "MPICH"


def has_ulfm() -> bool:
    return "(Open MPI) 5" in mpiexec_version()


@dataclass
class Outcome:
    status: int
    out: str
    err: str
    seconds: float


class Launch:
    """`python ARGS` on `ranks` ranks, or with no launcher for 0. Use it in a `with` block."""

    def __init__(
        self,
        ranks: int,
        *args: object,
        flags: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        limit: float = 60,
        prefix: Sequence[str] = (),
        wrapper: Sequence[str] = (),
    ) -> None:
        command = [*wrapper, sys.executable, *map(str, args)]
        if ranks:
            own = ["--oversubscribe"] if is_open_mpi() else []
            command = [str(MPIEXEC), *own, *flags, "-n", str(ranks), *command]
        self._tag = uuid.uuid4().hex
        self._began = time.monotonic()
        self._limit = limit
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        # Open MPI leaves its files behind when it is killed.
        own_files = {
            "OMPI_MCA_btl_sm_backing_directory": self._folder.name,
            "TMPDIR": self._folder.name,
        }
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [*prefix, *command],
                cwd=ROOT,
                env={**os.environ, **_ENVIRONMENT, **own_files, **(env or {}), _TAG: self._tag},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )

    def __enter__(self) -> Launch:
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()
        self._folder.cleanup()

    def output(self) -> str:
        return self._out.read_text(errors="replace")

    def errors(self) -> str:
        return self._err.read_text(errors="replace")

    def processes(self) -> list[psutil.Process]:
        """Those that this launch started and that still run, orphans included."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get(_TAG) == self._tag:
                    found.append(process)
        return found

    def kill(self) -> None:
        while processes := self.processes():
            for process in processes:
                with suppress(psutil.Error):
                    process.kill()
        self.process.kill()
        self.process.wait()

    def pause(self) -> None:
        """One step of a wait. Raises once the time limit has passed."""
        if time.monotonic() - self._began > self._limit:
            raise TimeoutError(
                f"still running after {self._limit} s\n{self.output()}\n{self.errors()}"
            )
        time.sleep(0.01)

    def wait_for(self, text: str, count: int = 1) -> None:
        while self.output().count(text) < count:
            if self.process.poll() is not None and self.output().count(text) < count:
                raise RuntimeError(f"ended without {text!r}\n{self.output()}\n{self.errors()}")
            self.pause()

    def finish(self) -> Outcome:
        """Wait until no process of this launch is left."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(self._began + self._limit - time.monotonic())
        while self.process.poll() is None or self.processes():
            self.pause()
        seconds = time.monotonic() - self._began
        return Outcome(self.process.returncode, self.output(), self.errors(), seconds)


def launch(
    ranks: int,
    *args: object,
    flags: Sequence[str] = (),
    env: Mapping[str, str] | None = None,
    limit: float = 60,
) -> Outcome:
    with Launch(ranks, *args, flags=flags, env=env, limit=limit) as running:
        return running.finish()
