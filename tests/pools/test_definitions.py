"""The script's functions, classes and globals, as a child has them."""

import sys

import pytest

from tests.launching import launch


@pytest.mark.parametrize("start_method", ["", "spawn"])
def test_ordinary_definitions_arrive_whole(start_method):
    outcome = launch(0, "tests/samples/definitions.py", start_method)
    assert (outcome.out, outcome.err) == ("9 checked\n", "")


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the syntax is new")
def test_type_parameters_and_aliases(run):
    source = """
        type Vector[N] = list[N]

        class Box[U, *Ts, **P]:
            def __init__(self, item: U):
                self.item = item

        def first[V](values: Vector[V]) -> V:
            return Box(values[0]).item, Vector.__name__, Vector.__module__

        print(*Executor(1).submit(first, [1]).result())
    """
    assert run(source) == "1 Vector __main__"


def test_a_function_that_is_defined_again_runs_its_new_code(run):
    source = """
        import numpy as np

        with Executor(1) as pool:
            for size in (10, 10_000):
                data = np.ones(size)
                for version in range(3):
                    exec(f"def model(data): return {version}")
                    print(*[pool.submit(model, data).result() for _ in range(2)], end=" ")
    """
    assert run(source) == "0 0 1 1 2 2 0 0 1 1 2 2"


def test_no_global_changes_under_a_running_job(run, tmp_path):
    source = """
        import os, sys, time

        SCALE = 0

        def watch(folder):
            seen = {SCALE}
            os.mkdir(f"{folder}/began")
            while not os.path.exists(f"{folder}/go"):
                seen.add(SCALE)
            return seen

        def look():
            return SCALE

        with Executor(2) as pool:
            watching = pool.submit(Job(watch, sys.argv[1]).options(worker=1))
            while not os.path.exists(f"{sys.argv[1]}/began"):
                time.sleep(0.01)
            for SCALE in range(1, 10):
                assert pool.submit(Job(look).options(worker=2)).result() == SCALE
                time.sleep(0.02)
            os.mkdir(f"{sys.argv[1]}/go")
            print(watching.result(), pool.submit(Job(look).options(worker=1)).result())
    """
    assert run(source, tmp_path) == "{0} 9"


def test_waiting_jobs_do_not_see_what_the_script_binds_after_the_last_submission(run):
    source = """
        def look(_):
            return beta

        maps = []
        for beta in range(3):
            pool = Executor(1)
            maps.append(pool.map(look, range(3)))
            pool.shutdown(wait=False)
        beta = None
        print(*map(list, maps))
    """
    assert run(source) == "[0, 0, 0] [1, 1, 1] [2, 2, 2]"


@pytest.mark.parametrize(
    "submit", ["pool.submit(look)", "pool.map(Model().run, [0])", "pool.submit(lambda: beta)"]
)
def test_a_sweep_over_a_global_is_warned_of_unless_it_waits(run, submit):
    source = f"""
        import time, warnings

        def look():
            return beta

        class Model:
            def run(self, _):
                return look()

        def value_of(outcome):
            return outcome.result() if hasattr(outcome, "result") else next(outcome)

        with Executor(1) as pool, warnings.catch_warnings(record=True) as caught:
            for beta in range(200):
                assert value_of({submit}) == beta
            assert not caught
            pool.submit(Job(time.sleep, 0.5).options(priority=1))
            for beta in range(2):
                kept = {submit}
        print(caught[0].filename == __file__, caught[0].message)
    """
    assert run(source).startswith("True the script has bound beta anew while earlier jobs")


@pytest.mark.parametrize("way", ["global", "initializer"])
def test_a_write_to_shared_memory_arrives_or_is_refused(run, tmp_path, way):
    source = """
        import multiprocessing, sys
        from multiprocessing.shared_memory import SharedMemory
        import numpy as np

        memory = SharedMemory(create=True, size=16)
        arrays = [
            np.memmap(sys.argv[1], float, "w+", shape=4)[2:],
            np.ndarray(2, float, memory.buf),
            np.frombuffer(multiprocessing.RawArray("d", 2))[::-1],
        ]
        given = {}

        def keep(arrays):
            given["arrays"] = arrays

        def write_to_a_global(index):
            arrays[index][1] = 7

        def write_to_an_initializer(index):
            given["arrays"][index][1] = 7

        write = write_to_a_global if sys.argv[2] == "global" else write_to_an_initializer
        with Executor(1, initializer=keep, initargs=[arrays]) as pool:
            errors = [pool.submit(write, index).exception() for index in range(3)]
        notes = [error and "read-only copy" in str(error.__notes__) for error in errors]
        print(arrays[0].tolist(), notes)
        del arrays
        memory.unlink()
    """
    assert run(source, tmp_path / "file", way) == "[0.0, 7.0] [None, True, True]"


@pytest.mark.parametrize("start_method", ["", "spawn"])
def test_new_folders_and_reloaded_modules_reach_the_children(run, tmp_path, start_method):
    source = """
        import importlib, pathlib, sys

        if __name__ == "__main__":
            folder = pathlib.Path(sys.argv[1])
            folder.mkdir()
            with Executor(1, start_method=sys.argv[2] or None) as pool:
                pool.submit(abs, 1).result()
                (folder / "model.py").write_text("def value(): return 1")
                sys.path.append(str(folder))
                import model

                print(pool.submit(model.value).result())
                (folder / "model.py").write_text("def value(): return 200")
                importlib.reload(model)
                print(pool.submit(model.value).result())
                importlib.reload(model)
                (folder / "model.py").write_text("1 / 0")
                print(pool.submit(model.value).exception())
    """
    first, second, third = run(source, tmp_path / "more", start_method).splitlines()
    assert (first, second) == ("1", "200")
    assert "reloaded the module model" in third


def test_what_cannot_arrive_is_named_with_the_remedies(run):
    source = """
        import threading

        class Client:
            lock = threading.Lock()

        LIMIT = 3

        def connect():
            return Client()

        def evaluate():
            return eval("LIMIT")

        def query():
            return eval("a > @LIMIT".partition("@")[2])

        with Executor(1) as pool:
            print(pool.submit(connect).exception())
            print(*pool.submit(evaluate).exception().__notes__)
            print(pool.submit(query).result())
    """
    refusal, note, limit = run(source).splitlines()
    for text, name in ((refusal, "Client"), (note, "LIMIT")):
        assert f"script's {name}" in text
        assert 'Move it to a module that the script imports, or set start_method="spawn"' in text
    assert limit == "3"


SPAWNED = """
    import decimal, sys

    import numpy as np

    decimal.getcontext().prec = 50
    GRID = np.zeros(4)
    EDGE = GRID[:2]

    class Report:
        pass

    def look():
        EDGE[:] = 1
        return len(str(decimal.Decimal(1) / 3)) - 2, float(GRID.sum()), Report()

    def tree(depth):
        if depth:
            aiompq.current_worker().submit(Job(tree, depth - 1))
        return Report()

    async def main(boss):
        digits, total, report = await boss.call(Job(look))
        reports = await boss.run_jobs([Job(tree, 2)], journal=sys.argv[1])
        print(digits, total, {type(each) for each in [report, *reports]} == {Report}, len(reports))

    if __name__ == "__main__":
        aiompq.run(main, start_method="forkserver", local_workers=1)
"""


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.mpi)])
def test_a_child_that_runs_the_script_has_it_exactly_as_written(run, tmp_path, ranks):
    for _ in ("first", "resumed"):
        assert run(SPAWNED, tmp_path / "journal", ranks=ranks) == "50 2.0 True 3"


def test_a_child_that_misses_a_function_speaks_of_no_ranks(run):
    source = """
        if __name__ == "__main__":
            def hidden():
                pass

            print(Executor(1, start_method="spawn").submit(hidden).exception())
    """
    text = run(source)
    assert ("outside the `__main__` guard" in text, "rank" in text) == (True, False)
