"""Unbalanced Tree Search (Olivier et al., UTS 2.1): count a random tree that is hard to balance."""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from hashlib import sha1

import aiompq
from aiompq import Job

Node = tuple[bytes, int]  # its 20 bytes, and its depth
Counts = tuple[int, int, int]  # nodes, depth, leaves


@dataclass(frozen=True, slots=True)
class Tree:
    shape: str
    b: float = 4
    d: int = 6
    r: int = 0
    q: float = 0.234375
    m: int = 4

    def root(self) -> Node:
        return sha1(bytes(16) + self.r.to_bytes(4, signed=True)).digest(), 0

    def expand(self, node: Node, push: Callable[[Node], None]) -> int:
        """Push the node's children, and return their number."""
        state, depth = node
        u = (int.from_bytes(state[16:]) & 0x7FFFFFFF) / 2**31
        if self.shape == "binomial":
            count = int(self.b) if depth == 0 else self.m if u < self.q else 0
        else:
            share = depth < self.d if self.shape == "fixed" else 1 - depth / self.d
            p = 1 / (1 + self.b * share)
            count = min(int(math.log(1 - u) / math.log(1 - p)), 100) if p < 1 else 0
        for i in range(count):
            push((sha1(state + i.to_bytes(4)).digest(), depth + 1))
        return count


TREES = {
    "small": Tree("linear", b=4, d=6, r=0),
    "T1": Tree("fixed", b=4, d=10, r=19),
    "T3": Tree("binomial", b=2000, q=0.124875, m=8, r=42),
}


def search(tree: Tree, overflow: int | None, start: Node) -> Counts:
    work = aiompq.current_worker().local_queue([start], partial(search, tree, overflow), overflow)
    nodes = depth = leaves = 0
    expand, push = tree.expand, work.push
    for node in work:
        nodes += 1
        if not expand(node, push):
            leaves += 1
            if node[1] > depth:
                depth = node[1]
    return nodes, depth, leaves


async def main(
    boss: aiompq.Boss, tree: Tree, overflow: int | None, journal: str | None = None
) -> Counts:
    counts = await boss.run_jobs([Job(search, tree, overflow, tree.root())], journal=journal)
    nodes, depths, leaves = zip(*counts, strict=True)
    return sum(nodes), max(depths), sum(leaves)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    plain = Tree("linear")
    which = parser.add_mutually_exclusive_group(required=True)
    which.add_argument("name", nargs="?", choices=TREES, help="a published tree")
    which.add_argument("--shape", choices=["fixed", "linear", "binomial"])
    parser.add_argument("-b", type=float, default=plain.b, help="the root's branching factor")
    parser.add_argument("-d", type=int, default=plain.d, help="the depth (fixed, linear)")
    parser.add_argument("-r", type=int, default=plain.r, help="the seed")
    parser.add_argument("-q", type=float, default=plain.q, help="the chance of children (binomial)")
    parser.add_argument("-m", type=int, default=plain.m, help="their number (binomial)")
    parser.add_argument("--overflow", type=int, metavar="K", help="default: automatic")
    parser.add_argument("--journal", metavar="PATH", help="record the run there, or resume it")
    args = parser.parse_args()
    if args.d < 1 or min(args.b, args.q, args.m, args.overflow or 0) < 0 or abs(args.r) >= 2**31:
        parser.error("-d must be 1 or more, -r must fit 32 bits, and the others cannot be negative")
    tree = TREES.get(args.name) or Tree(args.shape, args.b, args.d, args.r, args.q, args.m)
    if result := aiompq.run(main, tree, args.overflow, args.journal):
        print("{} nodes, depth {}, {} leaves".format(*result))
