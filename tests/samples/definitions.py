"""Ordinary definitions of a script. It prints those that a child sees differently."""

from __future__ import annotations

import abc
import dataclasses
import enum
import functools
import os.path
import sys
import typing
import xml.dom.minidom

import pydantic

import aiompq

Metres = typing.NewType("Metres", float)
T = typing.TypeVar("T")
P = typing.ParamSpec("P")


class Unit:
    pass


@dataclasses.dataclass(slots=True, frozen=True)
class Reading:
    value: Metres
    unit: Unit | None = None
    tags: tuple = dataclasses.field(default_factory=tuple)


class Point:
    __slots__ = ("__hidden", "x")

    def __init__(self, x):
        self.x = x
        self.__hidden = -x

    def __eq__(self, other):
        return (self.x, self.__hidden) == (other.x, other.__hidden)


class Box(typing.Generic[T]):
    __slots__ = ("item",)


class Pair(typing.NamedTuple):
    left: int
    right: int = 2


class Row(typing.TypedDict):
    name: str


class Access(enum.Flag):
    READ = 1
    WRITE = 2
    BOTH = 3


class Mode(enum.StrEnum):
    FAST = "fast"
    DEFAULT = "fast"

    @classmethod
    def _missing_(cls, value):
        return cls.DEFAULT

    @property
    def label(self):
        return self.name.title()


class Solver(abc.ABC):
    known: typing.ClassVar = []

    def __init_subclass__(cls, order):
        Solver.known.append((cls.answer, order, cls))

    @abc.abstractmethod
    def solve(self): ...


class Newton(Solver, order=2):
    answer = 42

    def solve(self):
        return super().solve() or self.answer


class Shape:
    class Corner:
        pass


class Square(Shape):
    pass


class Sample(pydantic.BaseModel):
    mass: int


class Node:
    pass


class Nothing:
    def __reduce__(self):
        return "NOTHING"


NOTHING = Nothing()
CORNER = Shape.Corner()
LEFT, RIGHT = Node(), Node()
LEFT.peer, RIGHT.peer = RIGHT, LEFT


def counter():
    count = 0

    def add():
        nonlocal count
        count += 1

    return add, lambda: count


ADD_AND_READ = counter()


@functools.cache
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


def slots():
    return Reading(Metres(1.5)), Point(2), hasattr(Point(2), "__dict__"), Box[int].__origin__


def tuples_and_dicts():
    return Pair(1), Pair(1)._asdict(), Row(name="a")


def enums():
    return Access.WRITE in Access.BOTH, ~Access.READ, Mode.DEFAULT.label, Mode("?"), list(Mode)


def sentinels():
    fields = dataclasses.fields(Reading)
    return [field.name for field in fields if field.default is dataclasses.MISSING], NOTHING


def annotations():
    return typing.get_type_hints(Reading), P.__name__


def registry():
    return Solver.known, Solver.known[0][2]().solve()


def relatives():
    return Shape.__subclasses__(), isinstance(CORNER, Shape.Corner), LEFT.peer.peer is LEFT


def validation():
    try:
        return Sample(mass="heavy")
    except pydantic.ValidationError as error:
        return error.error_count(), Sample(mass="3")


def functions():
    add, read = ADD_AND_READ
    add()
    return read(), fibonacci(30), xml.dom.minidom.Document.__name__, os.path.basename(__file__)


if __name__ == "__main__":
    checks = [slots, tuples_and_dicts, enums, sentinels, annotations, registry, relatives]
    checks += [validation, functions]
    with aiompq.Executor(1, start_method=sys.argv[1] or None) as pool:
        for check in checks:
            in_the_child = pool.submit(check).result()
            if in_the_child != check():
                print(check.__name__, in_the_child)
        print(len(checks), "checked")
