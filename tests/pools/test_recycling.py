"""`max_tasks_per_child`."""

import os
from collections import Counter

import pytest

import aiompq
from aiompq import Executor, Job


def pid(n=None):
    return os.getpid()


def test_each_child_runs_exactly_that_many_jobs_however_many_wait(caplog):
    with Executor(1, max_tasks_per_child=700) as pool:
        pids = list(pool.map(pid, range(2000)))
        pids += [future.result() for future in [pool.submit(pid) for _ in range(1000)]]
    assert list(Counter(pids).values()) == [700] * 4 + [200]
    assert caplog.records == []


def outlives(other):
    return os.getpid(), other is not None and os.path.exists(f"/proc/{other}")


def test_a_child_has_ended_before_its_successor_begins():
    with Executor(1, max_tasks_per_child=1) as pool:
        earlier = None
        for _ in range(3):
            earlier, overlap = pool.submit(outlives, earlier).result()
            assert not overlap


def crash_once_at(n, path):
    if n == 2 and not path.exists():
        path.touch()
        os._exit(1)
    return n, os.getpid()


def test_a_crash_at_the_limit(tmp_path, caplog):
    with Executor(1, max_tasks_per_child=3, batching=False) as pool:
        numbers, pids = zip(
            *pool.map(crash_once_at, range(8), [tmp_path / "died"] * 8), strict=True
        )
    assert numbers == tuple(range(8))
    assert list(Counter(pids).values()) == [2, 3, 3]
    assert len(caplog.records) == 1


def prepare():
    aiompq.current_worker().state["ready"] = True


def split(depth, table):
    worker = aiompq.current_worker()
    assert worker.state["ready"]
    for _ in range(2 * bool(depth)):
        worker.submit(Job(split, depth - 1, table))
    return len(table.value)


async def test_a_tree_with_a_shared_value_and_an_initializer():
    options = {"max_tasks_per_child": 4, "local_workers": 2, "initializer": prepare}
    async with aiompq.open_boss(**options) as boss:
        table = await boss.share(bytes(2 << 20))
        assert await boss.run_jobs([Job(split, 3, table)]) == [2 << 20] * 15


@pytest.mark.mpi
def test_each_boss_on_ranks_gets_the_children_that_it_asks_for(run):
    source = """
        import os, sys
        from collections import Counter

        def look(n):
            return os.getpid(), sys.modules["__main__"].__name__

        if __name__ == "__main__":
            with aiompq.start() as is_boss:
                seen = set()
                wishes = [{}, {}, {"max_tasks_per_child": 2}, {"start_method": "spawn"}]
                for options in wishes * is_boss:
                    with Executor(processes=True, **options) as pool:
                        counts = Counter(pool.map(look, range(5)))
                    print(*counts.values(), *{name for _, name in counts}, seen.isdisjoint(counts))
                    seen |= counts.keys()
    """
    assert run(source, ranks=2).splitlines() == [
        "5 __main__ True",
        "5 __main__ False",
        "2 2 1 __main__ True",
        "5 __mp_main__ True",
    ]


def test_the_limit_is_a_positive_integer():
    with pytest.raises(ValueError, match="1 or more"):
        Executor(1, max_tasks_per_child=0)
    with pytest.raises(TypeError, match="integer"):
        Executor(1, max_tasks_per_child=1.5)
