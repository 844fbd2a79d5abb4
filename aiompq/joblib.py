"""Importing this registers the joblib backend "aiompq", for `joblib.parallel_config`.

Inside `aiompq.start()` under a launcher it uses the ranks, and otherwise `n_jobs` processes.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import joblib
from joblib.parallel import AutoBatchingMixin, ParallelBackendBase

from ._entry.session import on_ranks, workers_on_ranks
from ._executor.executor import Executor, abort, reuse
from ._system import system
from ._worker.api import this_thread

__all__: list[str] = []

# Processes take a while to import a large library, so one idle pool is kept for the next call.
_spare: list[Executor] = []


class _Backend(AutoBatchingMixin, ParallelBackendBase):  # type: ignore[misc]
    default_n_jobs = -1
    supports_retrieve_callback = True
    _pool: Executor | None = None

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        if n_jobs == 0:
            raise ValueError("n_jobs == 0 in Parallel has no meaning")
        if n_jobs in (None, 1) or this_thread.get().worker is not None:
            return 1
        if on_ranks():
            # With 1, joblib would compute on rank 0.
            return max(workers_on_ranks(), 2)
        assert n_jobs is not None
        return n_jobs if n_jobs > 0 else max(system.machine.count_usable_cores() + 1 + n_jobs, 1)

    def configure(self, n_jobs: int = 1, parallel: Any = None, **ignored: Any) -> int:
        self.parallel = parallel
        workers = self.effective_n_jobs(n_jobs)
        if workers > 1 and self._pool is None:
            self._pool = _take_spare(workers) or Executor(workers)
        return workers

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        assert self._pool is not None
        future = self._pool.submit(_run_batch, func)
        if callback is not None:
            future.add_done_callback(callback)
        return future

    apply_async = submit  # It had this name before joblib 1.5.

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        return future.result()

    def terminate(self) -> None:
        pool = self._take_pool()
        if pool is not None and (on_ranks() or _spare):
            pool.shutdown()
        elif pool is not None:
            _spare.append(pool)
        self.reset_batch_stats()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        pool = self._take_pool()
        if pool is not None:
            abort(pool)
        if ensure_ready:
            self.configure(self.parallel.n_jobs, self.parallel)

    def _take_pool(self) -> Executor | None:
        pool = self._pool
        self._pool = None
        return pool


def _take_spare(workers: int) -> Executor | None:
    """joblib's own backends send the script's globals anew with each call, and so does this."""
    if not _spare:
        return None
    spare = _spare.pop()
    if not on_ranks() and reuse(spare, workers):
        return spare
    spare.shutdown()
    return None


def _run_batch(batch: Callable[[], Any]) -> Any:
    return batch()


joblib.register_parallel_backend("aiompq", _Backend)
