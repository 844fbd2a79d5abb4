"""Runs a test module's scenarios on real ranks, each with a boss of its own."""

import importlib
import sys
import tempfile
from pathlib import Path

import anyio

import aiompq
from tests.scenarios import registry

if __name__ == "__main__":
    module, backend = sys.argv[1:]
    importlib.import_module(module)
    with aiompq.start() as is_boss:
        if is_boss:
            for name, with_boss in registry[module]:
                print(name, flush=True)
                with tempfile.TemporaryDirectory() as folder:
                    anyio.run(with_boss, Path(folder), backend=backend)
            print(len(registry[module]), "scenarios ran")
