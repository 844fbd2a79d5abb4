"""CPython's own tests of executors, where the installation has them as a package."""

import importlib

import pytest

import aiompq

util = pytest.importorskip("test.test_concurrent_futures.util")


def suite(module, name):
    return getattr(importlib.import_module(f"test.test_concurrent_futures.{module}"), name)


class Ours(util.ExecutorMixin):
    executor_type = aiompq.Executor
    worker_count = 2

    def create_event(self):
        return self.manager.Event()

    def get_context(self):
        return None


class TestExecutor(Ours, suite("executor", "ExecutorTest"), util.BaseTestCase):
    pass


class TestWait(Ours, suite("test_wait", "WaitTests"), util.BaseTestCase):
    worker_count = 5


class TestAsCompleted(Ours, suite("test_as_completed", "AsCompletedTests"), util.BaseTestCase):
    pass


class TestShutdown(Ours, suite("test_shutdown", "ExecutorShutdownTest"), util.BaseTestCase):
    # These start a script that imports the class from concurrent.futures.
    test_hang_gh83386 = test_interpreter_shutdown = test_submit_after_interpreter_shutdown = None


class TestInitializer(suite("test_init", "InitializerMixin"), Ours, util.BaseTestCase):
    pass


class TestFailingInitializer(
    suite("test_init", "FailingInitializerMixin"), Ours, util.BaseTestCase
):
    pass
