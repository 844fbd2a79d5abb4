"""The joblib backend, on an `Executor`. A worker imports only `batch.py` and `memmaps.py`."""
