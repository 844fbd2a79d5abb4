import os
import signal
import sys

import pytest
from hypothesis import settings

from aiompq._scheduler import planning
from tests.validate import validate

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """To keep the suite short, cases in which the kind of MPI matters little run on only one."""
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        words = {word for word in params.values() if isinstance(word, str)}
        modes = {"alone", "memory", "ranks", "everything", "children"}
        if params.get("ranks") in (0, 1, 17) or words & modes:
            item.add_marker("once")


@pytest.fixture(autouse=True, scope="session")
def signals_as_at_a_terminal():
    """A shell's `&` ignores SIGINT and nohup ignores SIGHUP. Every program would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)


@pytest.fixture(autouse=True)
def no_options_from_the_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("AIOMPQ_"):
            monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def no_mpi_in_this_process():
    """Otherwise later scenarios would take their threads for ranks."""
    had_mpi = "mpi4py.MPI" in sys.modules
    yield
    assert had_mpi or "mpi4py.MPI" not in sys.modules, "this test has initialised MPI in pytest"


@pytest.fixture(autouse=True)
def validated_scheduler(monkeypatch):
    plan = planning.plan

    def validated_plan(scheduler):
        instructions = plan(scheduler)
        if scheduler.waiting + scheduler.held < 200:
            validate(scheduler)
        return instructions

    monkeypatch.setattr(planning, "plan", validated_plan)
