"""The joblib backend, on an `Executor`. A worker imports only `batch.py`."""
