"""docs/design.md and the tables of transitions say the same."""

import re

import pytest

from aiompq._boss.core.group import GROUP_TRANSITIONS
from aiompq._boss.core.run import RUN_TRANSITIONS
from aiompq._scheduler.ladder import RUNG_TRANSITIONS
from aiompq._scheduler.place import PLACE_TRANSITIONS, Place
from aiompq._scheduler.roster import WORKER_TRANSITIONS
from aiompq._states import IllegalTransition
from aiompq._worker.core.job import JOB_TRANSITIONS
from tests.launching import ROOT

DESIGN = (ROOT / "docs/design.md").read_text()
MACHINES = [
    RUN_TRANSITIONS,
    WORKER_TRANSITIONS,
    PLACE_TRANSITIONS,
    JOB_TRANSITIONS,
    GROUP_TRANSITIONS,
    RUNG_TRANSITIONS,
]


def diagram(machine):
    lines = ["```mermaid", "stateDiagram-v2", f"    [*] --> {next(iter(machine.table))}"]
    for old, successors in machine.table.items():
        lines += [f"    {old} --> {new}: {why}" for new, why in successors.items()]
    return "\n".join([*lines, "```"])


@pytest.mark.parametrize("machine", MACHINES, ids=lambda machine: machine.subject)
def test_each_diagram_shows_its_table(machine):
    assert diagram(machine) in DESIGN, f"put this into docs/design.md:\n{diagram(machine)}"


def test_an_illegal_transition_is_an_error():
    with pytest.raises(IllegalTransition, match="a job cannot go from withdrawn to held"):
        PLACE_TRANSITIONS.move(Place.WITHDRAWN, Place.HELD)


def test_every_file_that_the_design_or_the_code_names_is_there():
    texts = [DESIGN, *(path.read_text() for path in ROOT.glob("aiompq/**/*.py"))]
    named = {name for text in texts for name in re.findall(r"`([\w/]+\.py)`", text)}
    present = [f"/{path.relative_to(ROOT)}" for path in ROOT.glob("[at]*/**/*.py")]
    assert len(named) > 20
    assert [name for name in named if not any(p.endswith(f"/{name}") for p in present)] == []
