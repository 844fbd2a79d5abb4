"""Held and Karp's bound on the length of a tour, and the branching that goes with it.

A 1-tree is a spanning tree of all cities but the first, with two edges to the first. Every tour is
one, so the shortest 1-tree is a lower bound. A penalty for each city changes all tours alike, and
is adjusted to push the 1-tree towards being a tour.
"""

import math
from itertools import combinations, pairwise
from typing import NamedTuple

from .tsplib import Distances

Edge = tuple[int, int]  # the lower city first
Tour = list[int]


class Node(NamedTuple):
    """The tours that have all the edges `taken`, and none of those `barred`."""

    taken: frozenset[Edge] = frozenset()
    barred: frozenset[Edge] = frozenset()
    penalties: tuple[float, ...] = ()  # from its parent


def length(distances: Distances, tour: Tour) -> int:
    return sum(distances[a][b] for a, b in pairwise([*tour, tour[0]]))


def first_tour(distances: Distances) -> Tour:
    """Nearest neighbours, improved by reversing stretches (2-opt)."""
    tour, left = [0], set(range(1, len(distances)))
    while left:
        tour.append(min(left, key=distances[tour[-1]].__getitem__))
        left.remove(tour[-1])
    improved = True
    while improved:
        improved = False
        for i, j in combinations(range(1, len(tour)), 2):
            a, b, c, d = tour[i - 1], tour[i], tour[j], tour[(j + 1) % len(tour)]
            if distances[a][c] + distances[b][d] < distances[a][b] + distances[c][d]:
                tour[i : j + 1], improved = tour[i : j + 1][::-1], True
    return tour


def evaluate(
    distances: Distances, node: Node, best: float
) -> tuple[float, Tour | None, list[Node]]:
    """The node's bound, and its shortest tour or else its children, if it can beat `best`."""
    size, costs = len(distances), _costs(distances, node)
    penalties, step = list(node.penalties or [0.0] * size), 1.0 if node.penalties else 2.0
    rounds = 20 if node.penalties else 8 * size
    bound, branching = -math.inf, (list[Edge](), penalties)
    for _ in range(rounds):
        edges = _one_tree(costs, penalties)
        if not node.taken.issubset(edges) or any(costs[a][b] == math.inf for a, b in edges):
            return math.inf, None, []
        excess = [-2] * size
        for a, b in edges:
            excess[a], excess[b] = excess[a] + 1, excess[b] + 1
        value: float = sum(distances[a][b] for a, b in edges)
        if not any(excess):
            return value, _walk(edges), []
        value += sum(p * e for p, e in zip(penalties, excess, strict=True))
        if value > bound:
            bound, branching = value, (edges, penalties)
        if _whole(bound) >= best:
            return _whole(bound), None, []
        move, step = step * (best - value) / sum(e * e for e in excess), step * 0.02 ** (1 / rounds)
        penalties = [p + move * e for p, e in zip(penalties, excess, strict=True)]
    return _whole(bound), None, _children(node, *branching)


def _whole(bound: float) -> int:
    """Lengths are whole numbers, so a bound rounds up, unless it is only off by rounding."""
    return math.ceil(bound - 1e-9 * abs(bound) - 1e-6)


def _costs(distances: Distances, node: Node) -> list[list[float]]:
    costs: list[list[float]] = [list(row) for row in distances]
    ends = [city for edge in node.taken for city in edge]
    full = [(a, b) for a in set(ends) if ends.count(a) == 2 for b in range(len(costs))]
    for a, b in (*node.barred, *full):
        costs[a][b] = costs[b][a] = math.inf
    for a, b in node.taken:
        costs[a][b] = costs[b][a] = -math.inf
    return costs


def _one_tree(costs: list[list[float]], penalties: list[float]) -> list[Edge]:
    """By Prim's algorithm."""
    nearest = sorted(range(1, len(costs)), key=lambda city: costs[0][city] + penalties[city])
    edges, newest = [(0, nearest[0]), (0, nearest[1])], 1
    reach, via = dict.fromkeys(range(2, len(costs)), math.inf), [1] * len(costs)
    while reach:
        row, own = costs[newest], penalties[newest]
        for city, known in reach.items():
            if (cost := row[city] + own + penalties[city]) < known:
                reach[city], via[city] = cost, newest
        del reach[newest := min(reach, key=reach.__getitem__)]
        edges.append((min(newest, via[newest]), max(newest, via[newest])))
    return edges


def _walk(edges: list[Edge]) -> Tour:
    tour, left = [0], set(edges)
    while len(left) > 1:
        left.remove(edge := next(edge for edge in left if tour[-1] in edge))
        tour.append(sum(edge) - tour[-1])
    return tour


def _children(node: Node, edges: list[Edge], penalties: list[float]) -> list[Node]:
    """At the city with the most edges: bar one, or take it and bar the next, or take both."""
    ends = [city for edge in edges for city in edge]
    city = max(set(ends), key=ends.count)
    free = [edge for edge in edges if city in edge and edge not in node.taken]
    free = free[: 2 - sum(city in edge for edge in node.taken)]
    return [
        Node(node.taken.union(free[:n]), node.barred.union(free[n : n + 1]), tuple(penalties))
        for n in range(len(free) + 1)
    ]
