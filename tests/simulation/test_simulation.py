"""A fixed slice of the simulation, and what the simulation itself has to do."""

import os
import re
import subprocess
import sys

import pytest

from aiompq._system import System
from tests.launching import ROOT

from .planted import BUGS, copy_with, find
from .world.kernel import Kernel, Temper
from .world.system import make_system


def start(*args, cwd=ROOT, **env):
    command = [sys.executable, "-m", "tests.simulation", *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, cwd=cwd, env=os.environ | env, text=True, **pipes)


def finish(process):
    with process:
        try:
            return process.communicate(timeout=170)[0], process.returncode
        finally:
            process.kill()


def digest_of(count, ending):
    printed, status = ending
    last_line = re.fullmatch(
        rf"{count} of {count} seeds passed, digest ([0-9a-f]{{32}})\n", printed
    )
    assert last_line and status == 0, printed
    return last_line[1]


def test_a_short_slice():
    digest_of(60, finish(start("--first", 2000, "--count", 60)))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 2000, 200))
def test_a_slice(first):
    digest_of(200, finish(start("--first", first, "--count", 200)))


@pytest.mark.parametrize("count", [30, pytest.param(300, marks=pytest.mark.slow)])
def test_the_digest_depends_on_the_seeds_alone(count):
    """The runs share the machine, so each is under load."""
    runs = [start("--count", count, PYTHONHASHSEED=str(n)) for n in range(2)]
    runs.append(start("--count", count - 1))
    one, other, fewer = [finish(run) for run in runs]
    assert digest_of(count, one) == digest_of(count, other) != digest_of(count - 1, fewer)


@pytest.mark.slow
def test_a_thousand_workers():
    digest_of(1, finish(start("--count", 1, "--workers", 1000)))


def test_a_failing_seed_tells_its_story_and_is_replayed():
    with copy_with(BUGS[0]) as folder:
        printed, status = finish(start("--count", 1000, "--fail-fast", cwd=folder))
        lines = printed.splitlines()
        assert status == 1 and len(lines) < 50, printed
        assert re.fullmatch(r"seed \d+ fails \([\w ]+\)", lines[0])
        verdict = next(line for line in lines if line.startswith("=> "))
        arguments = printed.partition("replay it with: python -m tests.simulation")[2].splitlines()[
            0
        ]
        replayed, status = finish(start(*arguments.split(), cwd=folder))
    assert status == 1 and verdict in replayed.splitlines()


def test_every_part_of_the_system_has_a_whole_fake():
    def public(part):
        return {name for name in dir(part) if not name.startswith("_")}

    fake = make_system(Kernel(None, Temper(1, 0, 0)), None, 0)
    for name, part in vars(System()).items():
        assert public(part) <= public(getattr(fake, name)), name


@pytest.mark.parametrize("bug", BUGS, ids=lambda bug: bug.what)
def test_each_planted_bug_has_its_one_place(bug):
    source = (ROOT / "aiompq" / bug.file).read_text()
    assert source.count(bug.right) == 1
    compile(source.replace(bug.right, bug.wrong), bug.file, "exec")


def test_a_planted_bug_is_found():
    assert find(BUGS[0], first=0) is not None
