import math
import os

from aiompq._system import lookout, machine
from aiompq._system.lookout import Watched, whom_to_watch
from aiompq._system.machine import Machine, divide_cores


def test_ranks_count_only_the_cores_that_they_have():
    assert divide_cores(dict.fromkeys(range(4), (6, 7)), math.inf) == dict.fromkeys(range(4), 0.5)
    assert divide_cores({0: [0, 1], 1: [0, 1], 2: [2, 3, 4]}, math.inf) == {0: 1, 1: 1, 2: 3}
    assert divide_cores(dict.fromkeys(range(2), range(16)), 4) == {0: 2, 1: 2}


def test_a_containers_quota(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_control_groups", lambda controller: [tmp_path])
    (tmp_path / "cpu.max").write_text("max 100000\n")
    (tmp_path / "cpu.cfs_quota_us").write_text("-1\n")
    (tmp_path / "cpu.cfs_period_us").write_text("100000\n")
    assert Machine().core_quota() == math.inf
    (tmp_path / "cpu.max").write_text("250000 100000\n")
    assert Machine().core_quota() == 2.5


def test_every_host_is_watched_from_another():
    hosts = {"a": [0, 1], "b": [2, 3], "c": [4]}
    ranks = {host: [Watched(rank, host, 0) for rank in own] for host, own in hosts.items()}
    watched = [
        [entry.rank for entry in whom_to_watch(ranks, host, rank)]
        for host, own in hosts.items()
        for rank in own
    ]
    assert watched == [[0, 1, 2, 4], [0, 1], [2, 3, 0], [2, 3], [4]]


def test_the_lookouts_step_takes_no_option_from_the_jobs_environment(monkeypatch, tmp_path):
    (srun := tmp_path / "srun").write_text("#!/bin/sh\nenv\n")
    srun.chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for name in ("SRUN_OUTPUT", "SRUN_ERROR", "SLURM_STDOUTMODE", "SLURM_CONF"):
        monkeypatch.setenv(name, "the job's")
    with lookout._start_step([]) as step:
        step.wait()
        printed = step.stdout.read().decode()
    assert [line for line in printed.splitlines() if "the job's" in line] == [
        "SLURM_CONF=the job's"
    ]
