import os
from pathlib import Path

import pytest

from tests.launching import launch
from tests.scenarios import WORKERS

pytestmark = pytest.mark.mpi

EVERYTHING = "AIOMPQ_TEST_PROCESSES" in os.environ
MODULES = [
    f"tests.boss.{path.stem}"
    for path in sorted(Path(__file__).parent.parent.glob("boss/test_*.py"))
    if "@scenario" in path.read_text()
]
ON_EVERY_MPI = [f"tests.boss.test_{name}" for name in ("running", "sharing", "retries", "wide")]


def on_ranks(module):
    is_quick = module in ON_EVERY_MPI and module != "tests.boss.test_wide"
    return pytest.param(module, marks=pytest.mark.every_mpi if is_quick else pytest.mark.slow)


def in_processes(module):
    marks = [pytest.mark.once] * (module not in ON_EVERY_MPI)
    marks += [pytest.mark.slow] * (module != "tests.boss.test_atomic")
    return pytest.param(module, marks=marks)


def run_scenarios(module, backend="asyncio", ranks=WORKERS + 1, **how):
    outcome = launch(ranks, "-m", "tests.mpi.run_scenarios", module, backend, limit=150, **how)
    assert (outcome.status, outcome.err) == (0, ""), outcome.out
    assert int(outcome.out.splitlines()[-1].split()[0]) > 0


@pytest.mark.parametrize("module", [on_ranks(module) for module in MODULES])
def test_on_real_ranks(module):
    run_scenarios(module)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["running", "tasks", "sharing"])
def test_on_trio_with_mpi_on_the_main_thread_only(name):
    run_scenarios(f"tests.boss.test_{name}", "trio", env={"MPI4PY_RC_THREAD_LEVEL": "funneled"})


@pytest.mark.parametrize("ranks", [0, WORKERS + 1])
@pytest.mark.parametrize("module", [in_processes(module) for module in MODULES])
def test_in_worker_processes(module, ranks):
    """With no launcher each scenario starts processes of its own, so most are opt-in there."""
    quick = module.rpartition("_")[2] in ("sharing", "atomic", "retries")
    if not (ranks or quick or EVERYTHING):
        pytest.skip("slow: AIOMPQ_TEST_PROCESSES=1")
    run_scenarios(module, ranks=ranks, env={"AIOMPQ_PROCESSES": "1"})
