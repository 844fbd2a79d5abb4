"""A pytest plugin that puts `aiompq.Executor` in the place of `ProcessPoolExecutor`.

aiompq refuses to fork, so the suite's classes for that start method test its default instead.
"""

import concurrent.futures
import gc
import re
import sys

import aiompq

from .exclusions import skip_the_excluded

EXCLUSIONS = {
    "it uses private names of the pool": [
        "*::test_context_manager_shutdown",
        "*::test_del_shutdown",
        "*::test_idle_process_reuse_*",
        "*::test_killed_child",
        "*::test_max_tasks_per_child",
        "*::test_max_tasks_per_child_defaults_to_spawn_context",
        "*::test_processes_terminate",
        "*::test_saturation",
        "*::test_shutdown_deadlock_pickle",
        "*::test_shutdown_no_wait",
        "*::test_traceback",
        "*FailingInitializer*",
    ],
    # docs/moving.md states each of the following differences.
    "batches size themselves, whatever chunksize is": ["*::test_map_chunksize"],
    "a value that cannot be unpickled fails only its own job": [
        "*::test_e*_at_task_unpickle",
        "*::test_e*_during_result_unpickle_in_result_handler",
    ],
    "a job's SystemExit is a RemoteError": ["*::test_exit_during_*_on_worker"],
}


class ProcessPoolExecutor(aiompq.Executor):
    def __init__(self, max_workers=None, mp_context=None, **options):
        is_fork = mp_context is not None and mp_context.get_start_method() == "fork"
        super().__init__(max_workers, None if is_fork else mp_context, processes=True, **options)


concurrent.futures.ProcessPoolExecutor = ProcessPoolExecutor


def pytest_configure():
    """Some tests start a script of their own, which has to make the same exchange."""
    from test.support import script_helper

    run = script_helper.assert_python_ok
    prelude = f"import sys; sys.path[:0] = {sys.path!r}; import {__name__}\n"
    script_helper.assert_python_ok = lambda option, code: run(option, prelude + code)


def pytest_collection_modifyitems(items):
    # "forkserver" is the same mechanism as "spawn" here.
    items[:] = [item for item in items if re.search(r"::ProcessPool(Fork(?!s)|Spawn)", item.nodeid)]
    skip_the_excluded(items, EXCLUSIONS)
    # The suite collects garbage hundreds of times, and need not look at pytest's own objects.
    gc.freeze()
