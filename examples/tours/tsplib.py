"""Reads a symmetric travelling-salesman problem in TSPLIB's format (G. Reinelt, 1991)."""

import math
import re
from collections.abc import Callable

from examples.textfiles import numbered_lines

Distances = list[list[int]]
Point = tuple[float, ...]


class FormatError(ValueError):
    pass


def _pseudo_euclidean(a: Point, b: Point) -> int:
    return math.ceil(math.sqrt(((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2) / 10))


def _geographical(a: Point, b: Point) -> int:
    def radians(value: float) -> float:  # of degrees.minutes, with TSPLIB's own value of pi
        return 3.141592 * (int(value) + 5 * (value - int(value)) / 3) / 180

    (lat_a, long_a), (lat_b, long_b) = map(radians, a), map(radians, b)
    q1, q2, q3 = math.cos(long_a - long_b), math.cos(lat_a - lat_b), math.cos(lat_a + lat_b)
    return int(6378.388 * math.acos(min(((1 + q1) * q2 - (1 - q1) * q3) / 2, 1)) + 1)


METRICS: dict[str, Callable[[Point, Point], int]] = {
    "EUC_2D": lambda a, b: int(math.dist(a, b) + 0.5),
    "CEIL_2D": lambda a, b: math.ceil(math.dist(a, b)),
    "ATT": _pseudo_euclidean,
    "GEO": _geographical,
}
# Which entries of the matrix are listed, row by row. A triangle by columns is the other by rows.
LAYOUTS: dict[str, Callable[[int, int], bool]] = {
    "FULL_MATRIX": lambda row, column: True,
    **dict.fromkeys(["UPPER_ROW", "LOWER_COL"], lambda row, column: row < column),
    **dict.fromkeys(["LOWER_ROW", "UPPER_COL"], lambda row, column: row > column),
    **dict.fromkeys(["UPPER_DIAG_ROW", "LOWER_DIAG_COL"], lambda row, column: row <= column),
    **dict.fromkeys(["LOWER_DIAG_ROW", "UPPER_DIAG_COL"], lambda row, column: row >= column),
}


def read(path: str) -> Distances:
    fields, sections = _parse(numbered_lines(path))
    if fields.get("TYPE", "TSP").split()[:1] != ["TSP"]:
        raise FormatError(f"its TYPE is {fields['TYPE']}, but only TSP is solved here")
    if not fields.get("DIMENSION", "").isdecimal() or int(fields["DIMENSION"]) < 3:
        raise FormatError("it needs a DIMENSION of 3 or more")
    if unknown := sections.keys() - {"NODE_COORD", "EDGE_WEIGHT", "DISPLAY_DATA"}:
        raise FormatError(f"its {min(unknown)}_SECTION is not supported")
    size, kind = int(fields["DIMENSION"]), fields.get("EDGE_WEIGHT_TYPE", "missing")
    if kind == "EXPLICIT":
        return _matrix(size, fields.get("EDGE_WEIGHT_FORMAT", "missing"), sections)
    if kind not in METRICS:
        raise FormatError(f"its EDGE_WEIGHT_TYPE is {kind}, not EXPLICIT or {', '.join(METRICS)}")
    numbers = _section(sections, "NODE_COORD", 3 * size)
    points = list(zip(numbers[1::3], numbers[2::3], strict=True))
    return [[0 if a is b else METRICS[kind](a, b) for b in points] for a in points]


def _parse(lines: list[tuple[int, str]]) -> tuple[dict[str, str], dict[str, list[float]]]:
    fields: dict[str, str] = {}
    sections: dict[str, list[float]] = {}
    numbers = None
    for count, line in lines:
        if line.strip() == "EOF":
            break
        if section := re.match(r"\s*(\w+)_SECTION\s*:?(.*)", line):
            numbers, line = sections.setdefault(section[1], []), section[2]
        if field := re.match(r"\s*([A-Z_]+)\s*:(.*)", line):
            fields[field[1]], numbers = field[2].strip(), None
        elif line.strip():
            try:
                values = [float(word) for word in line.split()]
            except ValueError:
                values = [math.nan]
            if numbers is None or not all(map(math.isfinite, values)):
                raise FormatError(f"line {count} is not understood: {line.strip()[:40]!r}")
            numbers += values
    return fields, sections


def _section(sections: dict[str, list[float]], name: str, count: int) -> list[float]:
    if len(numbers := sections.get(name, [])) != count:
        raise FormatError(f"its {name}_SECTION has {len(numbers)} numbers, and should have {count}")
    return numbers


def _matrix(size: int, layout: str, sections: dict[str, list[float]]) -> Distances:
    if layout not in LAYOUTS:
        raise FormatError(f"its EDGE_WEIGHT_FORMAT is {layout}, not one of {', '.join(LAYOUTS)}")
    cells = [(a, b) for a in range(size) for b in range(size) if LAYOUTS[layout](a, b)]
    given = dict(zip(cells, _section(sections, "EDGE_WEIGHT", len(cells)), strict=True))
    distances = [[0] * size for _ in range(size)]
    for (a, b), weight in given.items():
        if not weight.is_integer() or weight != given.get((b, a), weight):
            raise FormatError(f"the distance of {a + 1} and {b + 1} is not whole, or not symmetric")
        distances[a][b] = distances[b][a] = int(weight) * (a != b)
    return distances
