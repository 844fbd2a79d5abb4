"""The example and the manual's own text, on two nodes."""

import re
import sys
from contextlib import suppress

import psutil
import pytest

from aiompq import AiompqError
from aiompq._boss.journal.file import read_counts
from tests.launching import ROOT

PAGE = (ROOT / "docs/cluster.md").read_text()
SUBMIT = "cd && sbatch --wait --nodes=2 --time=5 --job-name=queens --ntasks={} script.sh"


def test_queens(slurm):
    outcome = slurm.run("srun -N2 -n4 python examples/queens.py 12")
    assert (outcome.status, outcome.out) == (0, "14200 solutions\n"), outcome.err


def test_the_recipe_for_a_program_linked_to_mpi(slurm):
    recipe = (ROOT / "docs/levels.md").read_text().partition("## A job that starts a program")[2]
    code, output = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", recipe, re.S).groups()
    (slurm.home / "program.py").write_text(code)
    outcome = slurm.run("srun -N2 -n3 python ~/program.py")
    assert (outcome.status, outcome.out) == (0, output), outcome.err


def install_the_script(slurm, launcher):
    """Only the board's size and the launcher differ from the manual."""
    script = re.search(r"```sh\n(#!/bin/bash\n.*?)```", PAGE, re.S)[1]
    script, count = re.subn("srun --mpi=pmix --kill-on-bad-exit", launcher, script)
    assert count == 1
    (slurm.home / "script.sh").write_text(script.replace("19", "14"))
    (slurm.home / "venv").symlink_to(sys.prefix)
    (slurm.home / "examples").symlink_to(ROOT / "examples")


def submit(slurm, tasks):
    # The fixture has done what `module load` would.
    return slurm.start(f"module() {{ :; }}; export -f module; {SUBMIT.format(tasks)}", limit=240)


def wait_for_progress(slurm, running):
    while True:
        assert running.process.poll() is None, slurm.batch_output()
        with suppress(AiompqError, OSError):
            if read_counts(slurm.home / "queens-14.journal").done:
                return
        running.pause()


@pytest.mark.timeout(600)
def test_the_batch_script_is_stopped_and_resumed(slurm):
    install_the_script(slurm, f"srun --mpi={slurm.plugin} --kill-on-bad-exit")
    with submit(slurm, 4) as running:
        wait_for_progress(slurm, running)
        # This sends the same signals as the time limit, without waiting a minute for it.
        assert slurm.run("scancel --name=queens").status == 0
        assert running.finish().status != 0
    stopped = read_counts(slurm.home / "queens-14.journal")
    assert (stopped.done > 0, stopped.pending > 0) == (True, True)
    assert "solutions" not in slurm.batch_output()
    with submit(slurm, 3) as running:
        assert running.finish().status == 0, slurm.batch_output()
    assert re.findall(r"(\d+) solutions", slurm.batch_output()) == ["365596"]


@pytest.mark.parametrize("slurm", ["openmpi"], indirect=True)
def test_the_batch_script_fails_when_mpiexec_loses_a_host(slurm):
    install_the_script(slurm, "mpiexec --oversubscribe")
    with submit(slurm, 4) as running:
        wait_for_progress(slurm, running)
        on_n2 = [p for p in running.processes() if p.environ().get("SLURMD_NODENAME") == "n2"]
        daemons = [process for process in on_n2 if process.name() == "prted"]
        assert daemons
        for process in [*daemons, *daemons[0].children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        assert running.finish().status != 0, slurm.batch_output()
    assert "solutions" not in slurm.batch_output()
