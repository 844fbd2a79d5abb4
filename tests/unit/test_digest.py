import functools
import itertools
import os
import re
import runpy
import subprocess
import sys
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
import scipy.stats

from aiompq._protocol.digest import digest, fingerprint
from tests.launching import ROOT


@dataclass(frozen=True)
class Box:
    content: object


def adder(n):
    return lambda x: x + n


def values():
    names, loop = {"alpha", "beta", "gamma", "delta"}, []
    loop.append(loop)
    grid = np.arange(6.0).reshape(2, 3)
    return [
        *(
            0,
            0.5,
            "0",
            b"0",
            None,
            (0,),
            [0],
            [[0]],
            loop,
            10**5000,
            re,
            len,
            np.add,
            re.compile("a"),
        ),
        *(
            names,
            dict.fromkeys(names),
            Box(frozenset(names)),
            Box(1),
            functools.partial(max, names),
        ),
        *(
            adder(1),
            adder(2),
            grid,
            grid.T,
            grid.astype("f4"),
            np.array([names]),
            np.float64(2),
            ...,
        ),
        functools.reduce(lambda inner, _: [inner], range(400), []),
    ]


def test_different_values_differ():
    assert len(set(map(digest, values()))) == len(values())


def test_identity_and_layout_do_not_count():
    text, grid = "some text", np.arange(6).reshape(2, 3)
    assert (
        digest([[text], [text]])
        == digest([[text]] * 2)
        == digest([[text], [" ".join(text.split())]])
    )
    assert digest(grid) == digest(np.asfortranarray(grid))


def test_other_processes_agree():
    code = "from tests.unit.test_digest import *; print(digest(values()[:-1]).hex())"
    for seed in "12":
        env = os.environ | {"PYTHONHASHSEED": seed}
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env=env, cwd=ROOT, text=True
        )
        assert printed.strip() == digest(values()[:-1]).hex()


class Vertex:
    def __init__(self, name):
        self.name, self.neighbours = name, set()


def graph(edges, names=None):
    vertices = [Vertex(name) for name in names or range(1 + max(map(max, edges)))]
    for a, b in edges:
        vertices[a].neighbours.add(vertices[b])
        vertices[b].neighbours.add(vertices[a])
    return vertices[0]


def test_graphs_are_compared_by_shape_and_not_by_address():
    def ring(size):
        return [(n, (n + 1) % size) for n in range(size)]

    shapes = [(ring(6), None), (ring(6), [0] * 6), (ring(3), [0] * 3), ([*ring(6), (0, 3)], None)]
    shapes.append((list(itertools.combinations(range(6), 2)), None))
    copies = [[graph(*shape) for _ in range(20)] for shape in shapes]
    assert [len(set(map(digest, same))) for same in copies] == [1] * len(shapes)
    assert len({digest(same[0]) for same in copies}) == len(shapes)


def test_padding_and_the_global_generator_do_not_count():
    padded = np.dtype([("a", "u1"), ("b", "f8"), ("c", np.longdouble)], align=True)
    arrays = [np.full(3 * padded.itemsize, junk, "u1").view(padded) for junk in (0, 255)]
    for array in arrays:
        array["a"], array["b"] = 1, 2
        np.add(np.ones(3, np.longdouble), 1, out=array["c"])
    assert digest(arrays[0]) == digest(arrays[1])
    before = fingerprint(scipy.stats.norm(0, 1))
    np.random.random()
    assert before == fingerprint(scipy.stats.norm(0, 1)) != fingerprint(scipy.stats.norm(0, 2))
    assert digest(np.random.default_rng(1)) != digest(np.random.default_rng(2))


def test_a_lambda_may_move_but_not_change(tmp_path):
    def lambdas(name, source):
        (tmp_path / name).write_text(source)
        return list(map(digest, runpy.run_path(str(tmp_path / name))["found"]))

    old = lambdas("a.py", "found = lambda x: x + 1, lambda x: x + 2, lambda: lambda: 1")
    new = lambdas("b.py", "\n\nfound = [lambda x: x+2,\n lambda x: (x + 1), lambda: lambda: 2]")
    assert (len({*old, *new}), new[:2]) == (4, old[1::-1])


def test_digests_are_the_same_on_every_python():
    """`tox -m versions` runs this on each. A change of this value is a new journal format."""
    numeric = np.arange(3.0), np.int32(1), np.dtype("f4")
    value = [Path("/a/b"), Box({1, "a"}), adder(1), {"b": 1, "a": 2}, Fraction(1, 3), *numeric]
    assert (
        fingerprint(value).hex()
        == "17d43f403560f5776ad0368f9fc1abbec3b9a0ac26e44c689fd866a5e6c84939"
    )


def test_a_partial_or_a_bound_method_in_a_local_class_counts():
    def with_rate(rate):
        class Model:
            pass

        Model.rate = rate
        return Model()

    rates = [functools.partial(pow, 2), functools.partial(pow, 3)]
    rates += [Fraction(1, 2).limit_denominator, Fraction(1, 3).limit_denominator]
    assert len({fingerprint(with_rate(rate)) for rate in rates * 2}) == len(rates)
