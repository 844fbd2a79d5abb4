"""Importing this registers the joblib backend "aiompq", for `joblib.parallel_config`.

Inside `aiompq.start()` under a launcher it uses the ranks, and otherwise `n_jobs` processes.
"""

import joblib as _joblib

from ._joblib.backend import Backend as _Backend

__all__: list[str] = []

_joblib.register_parallel_backend("aiompq", _Backend)
