"""A real two-node Slurm. `tox -e slurm` installs the MPIs, and says in which folder they are."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.launching import Launch, Outcome

MPIS = os.environ.get("AIOMPQ_TEST_SLURM")
collect_ignore_glob = [] if MPIS else ["test_*.py"]

CLUSTER = str(Path(__file__).with_name("cluster"))
ALREADY_UP = 3
# Each launch has a temporary folder of its own, so the script's default would not find the cluster.
FOLDER = os.environ.get("SLURM_TEST_DIR") or f"{tempfile.gettempdir()}/aiompq-slurm"
PLUGINS = {"mpich": "pmi2", "openmpi": "pmix", "impi": "pmix"}
# The nodes have no network but loopback, and fewer cores than they claim.
BETWEEN_NODES = {
    "OMPI_MCA_btl": "self,vader,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "I_MPI_FABRICS": "shm:ofi",
    "FI_TCP_IFACE": "lo",
    # The PMIx in Open MPI's wheel warns that it lacks munge, which Slurm's offers.
    "PMIX_MCA_psec": "native",
}


@dataclass
class Slurm:
    """Runs bash commands on the login node, in the project's folder, with one MPI loaded.

    `python` and `mpiexec` are on PATH, and `srun` uses this MPI's plugin unless told otherwise:

        with slurm.start("srun -N2 -n3 python program.py") as running:
            running.wait_for("ready")
            outcome = running.finish()

    The nodes share this machine's process ids, so `running.processes()` includes the ranks.
    """

    mpi: str
    home: Path

    @property
    def plugin(self) -> str:
        return PLUGINS[self.mpi]

    def start(self, command: str, limit: float = 90, **env: str) -> Launch:
        prefix = Path(MPIS, self.mpi)
        module = {
            "HOME": str(self.home),
            "PATH": f"{prefix}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "MPI4PY_LIBMPI": str(next(prefix.glob("lib/libmpi.so.[0-9][0-9]"))),
            "SLURM_TEST_DIR": FOLDER,
            "SHELL": "/bin/bash",
            "SLURM_MPI_TYPE": self.plugin,
            # sbatch would otherwise write into the project's folder.
            "SBATCH_OUTPUT": str(self.home / "batch.out"),
        }
        # Launch appends the path of Python, which bash takes as its own name and ignores.
        shell = CLUSTER, "run", "bash", "-c", command
        return Launch(0, prefix=shell, env=BETWEEN_NODES | module | env, limit=limit)

    def run(self, command: str, limit: float = 90, **env: str) -> Outcome:
        """Wait for the command, and for every job that it submitted."""
        with self.start(command, limit, **env) as running:
            return running.finish()

    def batch_output(self) -> str:
        path = self.home / "batch.out"
        return path.read_text() if path.exists() else ""


@pytest.fixture(scope="session")
def cluster():
    status = subprocess.run([CLUSTER, "up"], timeout=600).returncode
    if status == ALREADY_UP:
        pytest.exit("another cluster is up. End it, or set SLURM_TEST_DIR to another folder.", 1)
    try:
        assert status == 0, "the cluster did not come up; its logs are in $SLURM_TEST_DIR/log"
        yield
    finally:
        subprocess.run([CLUSTER, "down"], check=True, timeout=120)


@pytest.fixture(params=PLUGINS)
def slurm(request, cluster, tmp_path):
    """Once for each MPI, or as in `parametrize("slurm", ["mpich"], indirect=True)`."""
    yield Slurm(request.param, tmp_path)
    # The controller is this fixture's own, so every job on it is a test's.
    subprocess.run([CLUSTER, "run", "scancel", "--user=root"], check=True, timeout=60)
