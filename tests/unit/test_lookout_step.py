"""The Slurm step with which the lookout watches other hosts."""

import signal
import subprocess

from aiompq._system import lookout


def test_a_step_that_misses_the_signal_does_not_hold_up_the_exit(monkeypatch):
    monkeypatch.setattr(lookout, "_SECONDS_TO_END_A_STEP", 0.05)
    command = "bash", "-c", "trap '' TERM; echo ready; exec sleep 100"
    step = subprocess.Popen(command, stdout=subprocess.PIPE)
    assert step.stdout.readline() == b"ready\n"
    lookout._end_step(step)
    assert step.returncode == -signal.SIGKILL
