"""A seeded program over the whole API, whose outcome does not depend on timing.

The order in which it sees things does. A resume has to begin with what the run before it has seen.
"""

from __future__ import annotations

import functools
import json
import random
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import zip_longest
from pathlib import Path
from typing import Any

import anyio
import numpy as np

import aiompq
from aiompq import Job, current_worker

TRIALS_AT_ONCE = 4


@dataclass(frozen=True)
class Note(aiompq.Task[tuple[int, int]]):
    program: int
    text: str


class Planned(Exception):
    pass


class Vertex:
    def __init__(self, name: int) -> None:
        self.name = name
        self.neighbours: set[Vertex] = set()


def make_value(rng: random.Random) -> Any:
    n = rng.randrange(6)  # few, so that some inputs are equal
    ring = [Vertex(n + k) for k in range(4)]
    for vertex in ring:
        vertex.neighbours |= set(ring) - {vertex}
    values = [
        *(n, n / 3, f"text {n}", (n, None), {f"a{n}", "b", "c"}, {"x": n, "y": [n]}),
        *(OrderedDict.fromkeys([n % 2, 1 - n % 2]), Fraction(n, 7), Path(f"/data/{n}"), ring[0]),
        *(
            np.float32(n),
            np.arange(n, dtype=np.longdouble) / 3,
            np.full(6000, n),
            bytes(40_000 + n),
        ),
    ]
    return rng.choice(values)


def show(value: Any) -> str:
    value = getattr(value, "value", value)
    if isinstance(value, Vertex):
        return f"vertex {value.name}"
    if isinstance(value, (bytes, np.ndarray)):
        return f"{len(value)} from {list(value[:2])}"
    return repr(sorted(value) if isinstance(value, set) else value)


def scaled(scale: int, value: Any) -> str:
    time.sleep(0.001)
    return f"{scale} x {show(value)}"


def dawdle(program: int, scale: int, value: Any) -> str:
    """Now and then it is overtaken by many later jobs."""
    current_worker().tell(Note(program, f"told {show(value)}"))
    time.sleep(random.choice([0, 0, 0, 0.02]))
    return scaled(scale, value)


def make_function(kind: int, scale: int) -> Callable[[Any], str]:
    def nested(value: Any, *, factor: int = scale) -> str:
        return scaled(factor, value)

    from_global = eval("lambda value: scaled(SCALE, value)", {"scaled": scaled, "SCALE": scale})
    twins = [lambda value: scaled(1, value), lambda value: scaled(2, value)]
    closure = lambda value: scaled(scale, value)  # noqa: E731
    kinds: list[Any] = [nested, from_global, twins[scale - 1], closure]
    return [*kinds, functools.partial(scaled, scale)][kind % 5]


def grow(program: int, seed: int, depth: int, table: Any) -> str | None:
    rng, worker = random.Random(seed), current_worker()
    children = [rng.getrandbits(40) for _ in range(rng.randrange(4) if depth else 0)]
    act = rng.choice(["", "none", "tell", "tell", "ask", "raise", "leaf", "walk"])
    random.shuffle(children)  # the order may differ from one run of a job to the next
    for child in children:
        job = Job(grow, program, child, depth - 1, table)
        worker.submit(job.options(priority=child % 3, retries=child % 2))
        time.sleep(0.001)
    if act == "tell":
        worker.tell(Note(program, f"told {seed}"))
    elif act == "ask":
        assert worker.ask(Note(program, "asked"))[0] == program
    elif act == "leaf":
        for scale in random.sample([1, 2], 2):
            worker.submit(Job(make_function(seed, scale), table))
    elif act == "walk":
        worker.submit(Job(walk, 4))
    time.sleep(0.002)
    if act == "raise":
        raise Planned(seed)
    return None if act == "none" else f"grown {seed} {show(table)}"


def walk(depth: int) -> int:
    work, leaves = current_worker().local_queue([depth], walk), 0
    for left in work:
        time.sleep(0.0003)
        leaves += not left
        for _ in range(2 if left else 0):
            work.push(left - 1)
    return leaves


def wander(program: int, name: str, depth: int) -> tuple[str, list[str]]:
    """Different each time. The boss checks that its children and tells agree with its result."""
    names = [f"{random.getrandbits(60)}" for _ in range(random.randrange(3) if depth else 0)]
    for child in names:
        current_worker().submit(Job(wander, program, child, depth - 1).options(atomic=True))
        current_worker().tell(Note(program, f"born {child}"))
        time.sleep(0.002)
    return name, names


def search(program: int, n: int, by_task: bool) -> str | None:
    time.sleep(0.002)
    if n == 5 and by_task:
        current_worker().tell(Note(program, "hit"))
    return "hit" if n == 5 and not by_task else None


def try_out(program: int, point: int, scale: int) -> str:
    """It often fails, and its value is another at each run."""
    time.sleep(random.random() / 500)
    if point % 3 == 0:
        current_worker().ask(Note(program, "asked"))
    elif point % 3 == 1:
        current_worker().submit(Job(search, program, 0, False))
        current_worker().tell(Note(program, f"tried {point}"))
    if random.random() < 0.1:
        raise Planned(point)
    return f"{scale} x {point}: {random.random()}"


@dataclass
class Outcome:
    ordered: list[str] = field(default_factory=list)
    seen: Counter[str] = field(default_factory=Counter)
    leaves: int = 0
    balance: Counter[str] = field(default_factory=Counter)  # all zero if the wanderers agree

    def difference_from(self, other: Outcome) -> str:
        ordered = [pair for pair in zip_longest(self.ordered, other.ordered) if pair[0] != pair[1]]
        return (
            f"order {ordered}, extra {self.seen - other.seen}, missing {other.seen - self.seen}, "
            f"{self.leaves - other.leaves} more leaves, balance {self.balance}"
        )


@dataclass
class Program:
    """`attempt` changes only what a resume may change: the inputs' order, and their number."""

    seed: int
    journal: Path | None
    attempt: int
    whole: bool
    on_event: Callable[[], None]
    scale: int = 1
    will_be_killed: bool = False
    outcome: Outcome = field(default_factory=Outcome)
    sightings: list[str] = field(default_factory=list)

    async def run(self, boss: aiompq.Boss, programs: dict[int, Program]) -> Outcome:
        programs[self.seed] = self
        self._rng = rng = random.Random(self.seed)
        self._async_handler = rng.random() < 0.5
        self._askers_waiting = 0
        self._fn = make_function(rng.randrange(5), self.scale)
        values = [make_value(rng) for _ in range(rng.randrange(25))]
        self._values = values if self.whole else values[: len(values) * 2 // 3]
        shapes = [self._map, self._stream, self._search, *[self._tree] * 3, *[self._optimise] * 2]
        shape = rng.choice(shapes)
        # A journal of calls stays open after its program has ended, so a kill still loses its end.
        self._may_lose_its_end = self.will_be_killed and shape == self._optimise
        is_complete = False
        try:
            await shape(boss)
            is_complete = True
        finally:
            self._compare_the_order(is_complete)
        assert not self._askers_waiting, f"{self.seed} has had the handler of an ask cancelled"
        self.outcome.balance = Counter({k: n for k, n in self.outcome.balance.items() if n})
        return self.outcome

    def _compare_the_order(self, is_complete: bool) -> None:
        """A run that is killed leaves no sightings, because its journal may lack the last ones."""
        if self.journal is None or self.scale != 1:
            return
        path = sightings_beside(self.journal)
        earlier = json.loads(path.read_text()) if path.exists() else []
        for number, (then, now) in enumerate(zip(earlier, self.sightings, strict=False)):
            assert then == now, f"sighting {number} of {self.seed} is {now!r}, and was {then!r}"
        assert not (is_complete and len(earlier) > len(self.sightings)), f"{self.seed} sees less"
        if len(self.sightings) > len(earlier) and not self._may_lose_its_end:
            path.write_text(json.dumps(self.sightings))

    def handle(self, note: Note) -> Any:
        """The reply depends on all that has been seen, so a journal of calls checks that too."""

        async def later() -> tuple[int, int]:
            self.sightings.append(note.text)
            place = len(self.sightings)
            self._askers_waiting += note.text == "asked"
            await anyio.sleep(0.001)
            self._askers_waiting -= note.text == "asked"
            return self._hear(note.text), place

        if self._async_handler:
            return later()
        self.sightings.append(note.text)
        return self._hear(note.text), len(self.sightings)

    def _hear(self, text: str) -> int:
        if text == "hit":
            self._refine()
        elif text.startswith("born "):
            self.outcome.balance[text] -= 1
        elif text.startswith("told"):  # An ask comes at least once, and trials depend on timing.
            self.outcome.seen[text] += 1
        self.on_event()
        return self.seed

    def _shuffled(self, items: list[Any]) -> list[Any]:
        return random.Random(self.attempt).sample(items, len(items))

    async def _map(self, boss: aiompq.Boss) -> None:
        values = self._shuffled(self._values)
        results = await boss.map(self._fn, iter(values), journal=self.journal)
        self.outcome.ordered = sorted(
            f"{show(v)}: {r}" for v, r in zip(values, results, strict=True)
        )

    async def _stream(self, boss: aiompq.Boss) -> None:
        async def source() -> AsyncIterator[Any]:
            for value in self._values:
                yield value

        job = Job(dawdle, self.seed, self.scale)
        how: Any = {"unordered": self._rng.random() < 0.6, "journal": self.journal}
        async with boss.imap(job, source(), **how) as results:
            async for result in results:
                self.sightings.append(result)
                self.outcome.seen[result] += 1
                self.on_event()

    async def _tree(self, boss: aiompq.Boss) -> None:
        rng, outcome = self._rng, self.outcome
        table = rng.choice([7, np.arange(9000), {"p", "q", "r"}])
        table = await boss.share(table) if rng.random() < 0.5 else table
        jobs: list[Job[Any]] = [Job(self._fn, value) for value in self._values]
        jobs += [
            Job(grow, self.seed, rng.getrandbits(40), 3, table) for _ in range(rng.randrange(4))
        ]
        if rng.random() < 0.5:
            jobs.append(Job(wander, self.seed, "root", 3).options(atomic=True))
            jobs.append(Job(scaled, 1, Vertex(0)).options(key="one"))
            outcome.balance["ran root"] += 1
        options = [
            {},
            {},
            {"priority": self.attempt},
            {"timeout": 60 + self.attempt},
            {"worker": 1},
            {"worker": range(1, min(boss.info().workers, 3) + 1), "retries": 1},
        ]
        jobs = self._shuffled([job.options(**options[n % 6]) for n, job in enumerate(jobs)])  # type: ignore[arg-type]
        source, concurrent, phases = rng.randrange(4), rng.random() < 0.5, rng.randint(1, 2)

        async def stream() -> AsyncIterator[Job[Any]]:
            for job in jobs:
                yield job
                await anyio.sleep(0.0005)

        async def take(result: Any) -> None:
            self.sightings.append(f"{result} after {len(queue.failures)} failures")
            if isinstance(result, int):
                outcome.leaves += result
            elif isinstance(result, tuple):
                outcome.balance[f"ran {result[0]}"] -= 1
                outcome.balance.update(f"{what} {n}" for n in result[1] for what in ("ran", "born"))
            else:
                outcome.seen[result] += 1
                if result.startswith("grown") and int(result.split()[1]) % 3 == 0:
                    await anyio.sleep(0.001)
                    queue.cancel(queue.submit(Job(scaled, 9, result)))
                    queue.submit(Job(self._fn, result))
            self.on_event()

        inputs: Any = [jobs, iter(jobs), stream(), ()][source]
        async with boss.queue(inputs, errors="collect", journal=self.journal) as queue:
            for job in jobs if source == 3 else ():
                queue.submit(job)
            # Further inputs would rightly come before all that a later phase has shown.
            for phase in range(phases if self.whole else 1):
                if phase:
                    queue.submit(Job(grow, self.seed, self.seed, 2, table))
                if concurrent:
                    await queue.for_each(take, limit=3)
                else:
                    async for result in queue:
                        await take(result)
                outcome.ordered.append(f"{outcome.seen.total()} by the end of phase {phase}")
        outcome.seen.update(f"{f.job.args[1]} failed: {f.error!r}" for f in queue.failures)

    async def _search(self, boss: aiompq.Boss) -> None:
        by_task = self._rng.random() < 0.6
        jobs = [Job(search, self.seed, n, by_task) for n in range(30)]
        async with boss.queue(jobs, journal=self.journal) as self._queue:
            async for result in self._queue:
                self.sightings.append(result)
                if result == "hit":
                    self._refine()
                else:
                    self.outcome.seen[result] += 1
                self.on_event()

    async def _optimise(self, boss: aiompq.Boss) -> None:
        """Each proposal depends on all the values so far, and on their order."""
        values: list[str] = []
        numbers = iter(range(self._rng.randrange(30)))

        async def explore() -> None:
            for number in numbers:
                point = random.Random(f"{values} {number}").getrandbits(40)
                job = Job(try_out, self.seed, point, self.scale).options(retries=30)
                values.append(await boss.call(job, journal=self.journal))
                self.sightings.append(values[-1])
                self.on_event()

        async with anyio.create_task_group() as tasks:
            for _ in range(TRIALS_AT_ONCE):
                tasks.start_soon(explore)
        self.outcome.ordered = [value.partition(" x ")[0] for value in values]

    def _refine(self) -> None:
        self._queue.cancel()
        for value in self._values:
            self._queue.submit(Job(self._fn, value))


def sightings_beside(journal: Path) -> Path:
    return journal.with_suffix(".seen")
