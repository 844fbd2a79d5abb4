"""The manual agrees with itself and with the code. tests/mpi/test_docs.py runs its programs."""

import ast
import inspect
import re

import pytest

import aiompq
from aiompq._options import OPTION_NAMES
from tests import reference
from tests.launching import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md")])
SOURCES = sorted(ROOT.glob("aiompq/**/*.py"))


def prose_of(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def links_of(page):
    return re.findall(r"\]\(([^)#]*)(?:#([^)]*))?\)", prose_of(page))


def anchors_of(page):
    """They are made from the headings as GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_and_path_leads_somewhere(page):
    for path, anchor in links_of(page):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"
    for path in re.findall(r"`((?:examples|tests|perf)/[\w./]+)`", prose_of(page)):
        assert (ROOT / path).exists(), path


def test_every_page_can_be_reached():
    indices = ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples/README.md"
    linked = {(index.parent / path).resolve() for index in indices for path, _ in links_of(index)}
    examples = ROOT.glob("examples/*.py")
    unlinked = [path for path in [*PAGES, *examples] if path.resolve() not in linked]
    assert unlinked == [ROOT / "README.md"]


def test_the_pages_that_the_source_names_exist():
    named = {page for path in SOURCES for page in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_reference_has_the_signatures_and_docstrings_of_the_code():
    assert reference.PAGE.read_text() == reference.reference(), "run `python -m tests.reference`"
    assert "boss.map(fn, *iterables, journal=None)" in reference.reference()
    assert 'boss.queue(jobs=(), errors="raise", *, journal=None,' in reference.reference()


def test_the_reference_has_every_export_and_option():
    assert sorted(" ".join(reference.SECTIONS.values()).split()) == sorted(aiompq.__all__)
    assert [name for name in OPTION_NAMES if name not in aiompq.open_boss.__doc__] == []


@pytest.mark.parametrize("name", aiompq.__all__)
def test_a_public_name_has_a_docstring_of_its_own(name):
    thing = getattr(aiompq, name)
    members = reference.public_members(thing).values() if inspect.isclass(thing) else []
    for each in [thing, *members]:
        # A dataclass without one is given its signature.
        assert each.__doc__ and not each.__doc__.startswith(f"{name}("), each


def test_each_message_of_the_troubleshooting_page_is_one_of_the_library():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))]
    strings = [node.value for node in nodes if isinstance(node, ast.Constant)]
    class_names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    known = "\n".join(map(str, strings + class_names))
    first_cells = re.findall(r"(?m)^\| ([^|]*)", (ROOT / "docs/troubleshooting.md").read_text())
    messages = re.findall(r"`([^`]+)`", "\n".join(first_cells))
    assert len(messages) > 30
    assert [message for message in messages if message not in known] == []
