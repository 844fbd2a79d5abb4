"""The backend keeps joblib's contract. `tests/outside` runs joblib's own tests too."""

import os
import tempfile

import joblib
import numpy as np
import pytest
import threadpoolctl
from joblib import Parallel, delayed, parallel_config

import aiompq.joblib  # noqa: F401
from aiompq._joblib import backend
from aiompq._protocol import memmaps
from aiompq._protocol.payload import dump_with, load


@pytest.fixture(autouse=True, scope="module")
def configured():
    with parallel_config("aiompq", n_jobs=2):
        yield
    while spares := backend._spare.get():
        spares.pop().executor.shutdown()


def fill(out, value):
    out[...] = value
    return out


VIEWS = {
    "row": lambda grid: grid[1],
    "column": lambda grid: grid[:, 2],
    "backwards": lambda grid: grid[::-2, ::-1][:, :3],
    "transposed": lambda grid: grid.T[1:3],
    "plain": lambda grid: np.asarray(grid)[2:],
    "empty": lambda grid: grid[:0],
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_writes_to_a_memmap_arrive(tmp_path, view, order):
    out = np.memmap(tmp_path / "out", float, "w+", 24, (4, 5), order)
    expected = np.zeros((4, 5))
    values = np.arange(view(expected).size).reshape(view(expected).shape) + 1
    fill(view(expected), values)
    (returned,) = Parallel()([delayed(fill)(view(out), values)])
    assert (out.tolist(), returned.tolist()) == (expected.tolist(), values.tolist())


def test_a_memmap_that_a_worker_cannot_reach_can_be_read_and_not_written(tmp_path):
    out = np.memmap(tmp_path / "out", float, "w+", shape=4)
    out[:] = 2
    payload = dump_with(reduce_for_other_hosts, out, "the", "array")
    (tmp_path / "out").unlink()
    on_another_host = load(payload, "the", "array")
    assert (on_another_host.sum(), on_another_host.flags.writeable) == (8, False)
    assert Parallel()([delayed(np.sum)(out)]) == [8]
    with pytest.raises(ValueError, match="arrives as a read-only copy"):
        Parallel()([delayed(fill)(out, 1)])


def reduce_for_other_hosts(value):
    return memmaps.reduce_argument(value, True) if memmaps.is_an_array(value) else NotImplemented


def spoil(array):
    first = float(array[0, 0])
    array[0, 0] = -1
    return first, os.stat(array.filename).st_ino, array[:1, 1:3]


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, lambda a: a[:, :-1]])
def test_a_large_array_is_written_once_a_call_and_each_task_may_change_it(layout):
    array = layout(np.arange(300_000.0).reshape(300, 1000))
    with Parallel(batch_size=1) as parallel:
        for first in (5, 6):
            array[0, 0] = first
            firsts, files, parts = zip(*parallel([delayed(spoil)(array)] * 9), strict=True)
            assert (set(firsts), len(set(files)), array[0, 0]) == ({first}, 1, first)
            assert (type(parts[0]), parts[0].tolist()) == (np.ndarray, [[1, 2]])


@pytest.mark.filterwarnings("ignore:Implicitly cleaning up")
def test_an_argument_lives_until_its_task_has_ended():
    exists = delayed(lambda folder: os.path.isdir(folder.name))
    assert Parallel()(exists(tempfile.TemporaryDirectory()) for _ in range(9)) == [True] * 9


def test_many_large_arrays_need_few_descriptors():
    arrays = [np.full(200, n) for n in range(300)]
    before = len(os.listdir("/proc/self/fd"))
    counts = []

    def tasks():
        for array in arrays:
            counts.append(len(os.listdir("/proc/self/fd")))
            yield delayed(np.max)(array)

    assert Parallel(max_nbytes=100, batch_size=1)(tasks()) == list(range(300))
    assert max(counts) < before + 70


def blas_threads():
    np.ones(1)
    limits = {library["num_threads"] for library in threadpoolctl.threadpool_info()}
    return limits, os.environ["NUMBA_NUM_THREADS"]


def test_inner_max_num_threads():
    for threads in (2, 1):
        with parallel_config("aiompq", n_jobs=2, inner_max_num_threads=threads):
            assert Parallel()([delayed(blas_threads)()]) == [({threads}, str(threads))]


def test_options_that_one_job_cannot_honour():
    with pytest.warns(UserWarning, match="does not support timeout"):
        assert Parallel(1, timeout=1)([delayed(abs)(-1)]) == [1]
    with pytest.warns(RuntimeWarning, match="initializer has no effect"):
        assert Parallel(1, initializer=print)([delayed(abs)(-1)]) == [1]


def set_unit(units):
    os.environ["UNIT"] = units[0]


def test_an_initializer_whose_arguments_change():
    units = [None]
    for units[0] in ("metres", "feet"):
        parallel = Parallel(initializer=set_unit, initargs=[units])
        assert parallel([delayed(os.getenv)("UNIT")] * 2) == units * 2


def test_an_option_that_has_no_effect_is_a_warning():
    with pytest.warns(RuntimeWarning, match="idle_worker_timeout has no effect"):
        Parallel(idle_worker_timeout=3)([delayed(abs)(1)])


def test_effective_n_jobs_is_what_parallel_uses():
    with parallel_config("aiompq", n_jobs=None):
        assert joblib.effective_n_jobs(None) == joblib.effective_n_jobs(Parallel().n_jobs)


JOBLIB = """
    import aiompq.joblib
    from joblib import Parallel, delayed, parallel_config

    parallel_config("aiompq", n_jobs=2)
"""


def test_the_kept_pool_follows_the_script_and_survives_ctrl_c(run):
    source = """
        import os, signal, time

        signal.signal(signal.SIGINT, signal.default_int_handler)
        gains = [1]
        model = None

        def load():
            global model
            model = "loaded"

        def look():
            return gains[0], model

        for options in ({}, {}, {"initializer": load}, {"initializer": load}):
            print(*Parallel(**options)([delayed(look)()])[0])
            gains[0] += 1
            try:
                os.killpg(0, signal.SIGINT)
                time.sleep(300)
            except KeyboardInterrupt:
                time.sleep(0.2)
    """
    assert run([JOBLIB, source]) == "1 None\n2 None\n3 loaded\n4 loaded"


@pytest.mark.mpi
def test_on_ranks(run, tmp_path):
    source = """
        import os, sys

        import numpy as np

        gain = 1

        def amplify(x):
            return gain * x

        def fill(out, i):
            out[i] = amplify(int(os.environ["OFFSET"])) + int(os.environ["OMP_NUM_THREADS"]) + i

        with aiompq.start() as is_boss:
            if is_boss:
                out = np.memmap(sys.argv[1], int, "w+", shape=3)
                options = {"initializer": lambda: os.environ.update(OFFSET="10")}
                with parallel_config("aiompq", n_jobs=2, inner_max_num_threads=3, **options):
                    for gain in (1, 2):
                        Parallel()(delayed(fill)(out, i) for i in range(3))
                        print(*out)
    """
    outcome = run([JOBLIB, source], tmp_path / "out", ranks=3, quiet=False)
    assert outcome.out == "13 14 15\n" * 2
    assert outcome.err.count("rank 0 has changed the script's gain since") == 1


def test_one_call_may_read_its_input_from_another():
    def magnitudes():
        return Parallel(return_as="generator")(delayed(abs)(-n) for n in range(200))

    assert Parallel()(delayed(str)(n) for n in magnitudes()) == list(map(str, range(200)))


@pytest.mark.mpi
def test_on_ranks_a_call_may_read_its_input_from_an_executor(run):
    source = """
        import time

        def load(n):
            time.sleep(0.02)
            return n

        with aiompq.start() as is_boss:
            if is_boss:
                with Executor() as pool, parallel_config("aiompq"):
                    loaded = pool.map(load, range(30), buffersize=2)
                    print(sum(Parallel()(delayed(abs)(-n) for n in loaded)))
    """
    assert run([JOBLIB, source], ranks=3) == "435"
