import textwrap

import pytest

from tests.launching import launch


@pytest.fixture
def run(tmp_path):
    """Runs the source as a main script. Returns its output, unless a failure is expected."""

    def run(source, *arguments, ranks=0, options=(), fails=False, quiet=True):
        script = tmp_path / "script.py"
        script.write_text("import aiompq\nfrom aiompq import Executor, Job\n" + _dedent(source))
        outcome = launch(ranks, *options, script, *arguments)
        assert bool(outcome.status) == fails, outcome.err
        if fails or not quiet:
            return outcome
        assert outcome.err == ""
        return outcome.out.strip()

    return run


def _dedent(source):
    return "".join(map(textwrap.dedent, [source] if isinstance(source, str) else source))
