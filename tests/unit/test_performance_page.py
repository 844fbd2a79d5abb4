"""The performance page has only tables that its one command writes."""

import re

from perf import page
from tests.launching import ROOT


def test_a_command_replaces_its_own_tables_only():
    old = (
        "<!-- MPICH: perf.a -->\nold\n<!-- end -->\nprose\n"
        "<!-- Open MPI: perf.a -->\nold\n<!-- end -->\n"
    )
    first, second = page.blocks_of(old)
    assert (first.mpi, second.mpi, second.command) == ("MPICH", "Open MPI", "perf.a")
    new = page.with_tables(old, second, "\n| 1 |\n")
    assert new == (
        "<!-- MPICH: perf.a -->\nold\n<!-- end -->\nprose\n"
        "<!-- Open MPI: perf.a -->\n\n| 1 |\n\n<!-- end -->\n"
    )
    assert page.with_tables(new, second, "| 1 |") == new


def test_every_table_has_a_command_that_exists():
    text = page.PAGE.read_text()
    assert "|" not in re.sub(r"(?s)<!-- .*?<!-- end -->", "", text)
    blocks = page.blocks_of(text)
    assert len(set(blocks)) == len(blocks) == text.count("<!-- end -->")
    for block in blocks:
        module, *sections = block.command.split(" --")[0].split()
        source = (ROOT / f"{module.replace('.', '/')}.py").read_text()
        assert block.mpi in ("MPICH", "Open MPI")
        assert [name for name in sections if f"\ndef {name}(args" not in source] == []
