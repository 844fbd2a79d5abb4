"""Every Python block of the manual is a whole program. A text block after it is its output."""

import re

import pytest

from tests.launching import ROOT, launch

pytestmark = [pytest.mark.mpi, pytest.mark.once, pytest.mark.slow]

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PROGRAMS = {
    f"{page.stem}-{number}": block
    for page in sorted(PAGES)
    for number, block in enumerate(BLOCK.findall(page.read_text()), 1)
}


@pytest.mark.parametrize("ranks", [0, 3])
@pytest.mark.parametrize("name", PROGRAMS)
def test_program(name, ranks, tmp_path):
    code, output = PROGRAMS[name]
    (tmp_path / "program.py").write_text(f"import os\nos.chdir({str(tmp_path)!r})\n{code}")
    outcome = launch(ranks, tmp_path / "program.py")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out == output or (outcome.out and not output)
