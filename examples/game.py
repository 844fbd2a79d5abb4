"""Proves who wins Domineering. One player lays dominoes upright, the other flat, until one cannot.

The top of the game tree is recursion in coroutines on the boss, which holds no worker while it
waits. Equal positions share one proof, and a winning move cancels its siblings. The subtrees are
jobs.
"""

import argparse
import asyncio
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import aiompq
from aiompq import Job

MOST_REMEMBERED = 2_000_000


class Position(NamedTuple):
    """`free` has a bit for each empty square. A row has one more bit, which is never set."""

    free: int
    own: int  # how many bits apart the squares of the mover's domino are
    other: int

    def places(self, step: int) -> int:
        return self.free & self.free >> step

    def after_each_move(self) -> list["Position"]:
        """Those that leave the opponent least, and the mover most, come first."""
        after = [
            Position(self.free ^ bit ^ bit << self.own, self.other, self.own)
            for bit in bits(self.places(self.own))
        ]
        return sorted(
            after, key=lambda p: p.places(p.own).bit_count() - p.places(p.other).bit_count()
        )

    def disjoint_moves(self, squares: int, step: int) -> int:
        count = 0
        while pairs := squares & squares >> step:
            first = pairs & -pairs
            squares, count = squares ^ first ^ first << step, count + 1
        return count

    def safe_moves(self, step: int, across: int) -> int:
        """Moves on squares that the opponent can never cover."""
        exposed = self.places(across) | self.places(across) << across
        return self.disjoint_moves(self.free & ~exposed, step)

    def verdict(self) -> bool | None:
        """Whether the mover wins, if counting moves decides that."""
        if self.safe_moves(self.other, self.own) >= self.disjoint_moves(self.free, self.own):
            return False
        if self.safe_moves(self.own, self.other) > self.disjoint_moves(self.free, self.other):
            return True
        return None


def bits(mask: int) -> Iterator[int]:
    while mask:
        yield mask & -mask
        mask &= mask - 1


def wins(start: Position) -> bool:
    worker = aiompq.current_worker()
    known: dict[Position, bool] = worker.state.setdefault("known", {})

    def search(position: Position) -> bool:
        if (won := known.get(position)) is None and (won := position.verdict()) is None:
            worker.check_cancelled()
            won = known[position] = not all(map(search, position.after_each_move()))
        return won

    if len(known) > MOST_REMEMBERED:
        known.clear()
    return search(start)


class Prover:
    def __init__(self, boss: aiompq.Boss) -> None:
        self._boss = boss
        self._proofs: dict[Position, asyncio.Task[bool]] = {}
        self._waiters = Counter[Position]()

    async def wins(self, position: Position, depth: int) -> bool:
        """A proof is cancelled once nobody waits for it any more."""
        if position not in self._proofs:
            self._proofs[position] = asyncio.create_task(self._prove(position, depth))
        proof = self._proofs[position]
        self._waiters[position] += 1
        try:
            return await asyncio.shield(proof)
        finally:
            self._waiters[position] -= 1
            if not (self._waiters[position] or proof.done()):
                self._proofs.pop(position).cancel()

    async def _prove(self, position: Position, depth: int) -> bool:
        if (verdict := position.verdict()) is not None:
            return verdict
        if not depth:
            return await self._boss.call(Job(wins, position))
        # The most promising move goes first and alone: if it wins, the others are never needed.
        first, *others = position.after_each_move()
        if not await self.wins(first, depth - 1):
            return True
        siblings = [asyncio.create_task(self.wins(other, depth - 1)) for other in others]
        try:
            for sibling in asyncio.as_completed(siblings):
                if not await sibling:
                    return True
            return False
        finally:
            for task in siblings:
                task.cancel()


async def main(boss: aiompq.Boss, rows: int, columns: int, depth: int) -> None:
    row = columns + 1
    free = sum(1 << r * row + c for r in range(rows) for c in range(columns))
    won = await Prover(boss).wins(Position(free, row, 1), depth)
    print(f"{rows} x {columns}, upright begins: the {'first' if won else 'second'} player wins")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="?", default=5)
    parser.add_argument("columns", type=int, nargs="?", help="default: as many as the rows")
    parser.add_argument("--depth", type=int, default=3, help="moves on the boss (default 3)")
    args = parser.parse_args()
    aiompq.run(main, args.rows, args.columns or args.rows, args.depth)
