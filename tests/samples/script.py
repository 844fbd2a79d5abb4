"""A script whose definitions reach its worker processes. It has no guard, on purpose."""

import enum
import functools

import aiompq

PARAMS, MISSING = {"k": 1}, object()


class Model:
    scale = 1

    def __init__(self, params):
        self.params = params

    @functools.cached_property
    def k(self):
        return self.params["k"]


class Planet(enum.Enum):
    EARTH = (6, 1)

    def __init__(self, mass, moons):
        self.mass = mass


MODEL = Model(PARAMS)


@functools.singledispatch
def kind(value):
    return "any"


kind.register(int, lambda value: "int")


def initialize():
    Model.scale = PARAMS["k"] = 10


def is_even(n):
    return n == 0 or is_odd(n - 1)


def is_odd(n):
    return n != 0 and is_even(n - 1)


def look(default=MISSING):
    return Model.scale, MODEL.k, default is MISSING, Planet.EARTH.mass, kind(1), is_even(4)


def late():
    return LATE


with aiompq.Executor(1, initializer=initialize) as pool:
    print(*pool.submit(look).result(), type(pool.submit(late).exception()).__name__)
    LATE = 7
    print(pool.submit(late).result())
