"""Measures every table of docs/performance.md that is for the installed MPI, and writes it there.

A comment on the page, such as `<!-- MPICH: perf.bench values -->`, names the MPI and the command.
What the command prints replaces all that stands between that comment and the next `<!-- end -->`.
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
from typing import NamedTuple

from tests.launching import ROOT, mpi_vendor

PAGE = ROOT / "docs/performance.md"
_END = "<!-- end -->"
_MOST_SECONDS_OF_A_COMMAND = 3600


class Block(NamedTuple):
    mpi: str
    command: str

    @property
    def comment(self) -> str:
        return f"<!-- {self.mpi}: {self.command} -->"


def blocks_of(page: str) -> list[Block]:
    return [Block(*found) for found in re.findall(r"(?m)^<!-- ([\w ]+): (.+) -->$", page)]


def with_tables(page: str, block: Block, tables: str) -> str:
    start = page.index(block.comment) + len(block.comment)
    end = page.index(_END, start)
    return f"{page[:start]}\n\n{tables.strip()}\n\n{page[end:]}"


def measure(block: Block) -> str:
    command = [sys.executable, "-m", *block.command.split()]
    return subprocess.check_output(command, cwd=ROOT, text=True, timeout=_MOST_SECONDS_OF_A_COMMAND)


def main() -> None:
    parser = argparse.ArgumentParser("python -m perf.page", description=__doc__)
    parser.add_argument("--only", default="", help="only the commands that have this text")
    args = parser.parse_args()
    for block in blocks_of(PAGE.read_text()):
        if block.mpi == mpi_vendor() and args.only in block.command:
            print(f"python -m {block.command}", flush=True)
            tables = measure(block)
            print(tables, flush=True)
            PAGE.write_text(with_tables(PAGE.read_text(), block, tables))


if __name__ == "__main__":
    main()
