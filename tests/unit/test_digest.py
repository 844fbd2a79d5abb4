import functools
import os
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np

from aiompq._protocol.digest import digest
from perf.launching import ROOT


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
