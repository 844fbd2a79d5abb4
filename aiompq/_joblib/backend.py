"""What joblib calls."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from hashlib import sha256
from typing import Any, NamedTuple

from joblib.parallel import (
    AutoBatchingMixin,
    FallbackToBackend,
    ParallelBackendBase,
    SequentialBackend,
)

from .._entry.initializers import pickle_initializer
from .._entry.session import hosts_of_the_ranks, on_ranks, workers_on_ranks
from .._executor.executor import Executor, abort, hand_over_at_once, reuse
from .._options import OPTION_NAMES
from .._protocol.payload import load
from .._system import PerProcess, system
from .._worker.api import this_thread
from .batch import Conditions, run_batch
from .packing import Packer
from .staging import Stage

# joblib always passes these, and has either dealt with them or needs them only for its own pools.
_OF_JOBLIB = {"prefer", "require", "verbose", "context"}
_OF_ARRAYS = {"max_nbytes", "temp_folder", "mmap_mode"}
_OTHER_NAMES = {"maxtasksperchild": "max_tasks_per_child"}


class _Pool(NamedTuple):
    executor: Executor
    workers: int
    description: object


# Processes take a while to import a large library, so one idle pool is kept for the next call.
_spare = PerProcess(list[_Pool])


class Backend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    default_n_jobs = -1
    supports_retrieve_callback = True
    supports_inner_max_num_threads = True

    def __init__(
        self,
        nesting_level: int | None = None,
        inner_max_num_threads: int | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(nesting_level=nesting_level, inner_max_num_threads=inner_max_num_threads)
        self._own_settings = settings  # They come from `parallel_config`.
        self._settings: dict[str, Any] = {}  # These also have those of `Parallel`.
        self.parallel: Any = None  # joblib's batching reads it under this name.
        self._pool: _Pool | None = None
        self._packer: Packer | None = None

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        wanted = self.default_n_jobs if n_jobs is None else n_jobs
        if wanted == 0:
            raise ValueError("n_jobs == 0 in Parallel has no meaning")
        if wanted == 1 or this_thread.get().worker is not None:
            return 1
        if on_ranks():
            # With 1, joblib would compute on rank 0.
            return max(workers_on_ranks(), 2)
        return wanted if wanted > 0 else max(system.machine.count_usable_cores() + 1 + wanted, 1)

    def configure(self, n_jobs: int = 1, parallel: Any = None, **settings: Any) -> int:
        if self._pool is not None and parallel is not self.parallel:
            # All calls under one `parallel_config` are given one backend, even if they overlap.
            twin = type(self)(self.nesting_level, self.inner_max_num_threads, **self._own_settings)
            raise FallbackToBackend(twin)
        self.parallel = parallel
        self._settings = self._own_settings | settings
        workers = self.effective_n_jobs(n_jobs)
        if workers == 1:
            if self._settings.get("initializer") is not None:
                _warn("initializer has no effect: with one job, the tasks run in this process")
            # joblib then warns of its own options that need workers, such as `timeout`.
            raise FallbackToBackend(SequentialBackend(nesting_level=self.nesting_level))
        if self._pool is None:
            self._pool = _open_pool(workers, self._executor_options(), self.inner_max_num_threads)
        return workers

    def start_call(self) -> None:
        has_several_hosts = len(hosts_of_the_ranks()) > 1
        most_bytes = self._settings.get("max_nbytes")
        mode = self._settings.get("mmap_mode")
        folder = self._settings.get("temp_folder") or system.process.environment().get(
            "JOBLIB_TEMP_FOLDER"
        )
        stage = None
        if on_ranks() and mode in ("r+", "w+"):
            _warn(f"mmap_mode={mode!r} has no effect on ranks: each task gets its own copy")
        elif not on_ranks() and most_bytes is not None and mode is not None:
            stage = Stage(os.path.expanduser(folder) if folder else None, mode)
        self._packer = Packer(stage, most_bytes or 0, has_several_hosts)
        self._conditions = Conditions(
            self._thread_variables(), self.inner_max_num_threads, has_several_hosts
        )

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        future: Future[Any]
        try:
            future = self._send(func)
        except Exception as error:
            # joblib may be calling from a future's callback, where an exception would be lost.
            future = Future()
            future.set_exception(error)
        if callback is not None:
            future.add_done_callback(callback)
        return future

    apply_async = submit  # It had this name before joblib 1.5.

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return load(future.result(), "the results of", "joblib")

    def stop_call(self) -> None:
        self._packer = None

    def terminate(self) -> None:
        pool = self._take_pool()
        if pool is not None and (on_ranks() or _spare.get()):
            pool.executor.shutdown()
        elif pool is not None:
            _spare.get().append(pool)
        self.reset_batch_stats()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        pool = self._take_pool()
        if pool is not None:
            abort(pool.executor)
        if ensure_ready:
            self.configure(self.parallel.n_jobs, self.parallel, **self._settings)

    def _send(self, batch: Callable[[], Any]) -> Future[Any]:
        if self._pool is None or self._packer is None:
            raise RuntimeError("this call of Parallel has ended")
        payload, carriers = self._packer.pack(batch)
        future = self._pool.executor.submit(run_batch, payload, self._conditions)
        # An argument may own something that its task needs, such as a temporary folder.
        kept: list[object] = [batch, *carriers]
        future.add_done_callback(lambda future: kept.clear())
        return future

    def _take_pool(self) -> _Pool | None:
        pool = self._pool
        self._pool = None
        return pool

    def _executor_options(self) -> dict[str, Any]:
        options = {}
        for name, value in self._settings.items():
            if _OTHER_NAMES.get(name, name) in OPTION_NAMES:
                options[_OTHER_NAMES.get(name, name)] = value
            elif name not in _OF_JOBLIB | _OF_ARRAYS:
                _warn(f"{name} has no effect: the aiompq backend has no such option")
        return options

    def _thread_variables(self) -> dict[str, str]:
        """They are those that joblib's own backend sets. Ranks have divided their host already."""
        names: list[str] = self.MAX_NUM_THREADS_VARS
        if self.inner_max_num_threads is not None:
            return dict.fromkeys(names, str(self.inner_max_num_threads))
        if on_ranks() or self._pool is None:
            return {}
        environment = system.process.environment()
        share = max(system.machine.count_usable_cores() // self._pool.workers, 1)
        return {name: environment.get(name, str(share)) for name in names}


def _open_pool(workers: int, options: dict[str, Any], threads: int | None) -> _Pool:
    """joblib's own backends send the script's globals anew with each call, and so does this."""
    description = None if on_ranks() else _describe(options, threads)
    if spares := _spare.get():
        spare = spares.pop()
        if spare.description == description and reuse(spare.executor, workers):
            return spare
        spare.executor.shutdown()
    executor = Executor(workers, **options)
    hand_over_at_once(executor)
    return _Pool(executor, workers, description)


def _describe(options: dict[str, Any], threads: int | None) -> object:
    """It is equal for pools that are alike. An initializer's arguments may change in place."""
    plain = {name: value for name, value in options.items() if not name.startswith("init")}
    pickled = pickle_initializer(options.get("initializer"), options.get("initargs", ()), False)
    if pickled is None:
        return plain, threads
    parts = [pickled.payload] if isinstance(pickled.payload, bytes) else pickled.payload.parts
    return plain, threads, [sha256(part).digest() for part in parts]


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=5)
