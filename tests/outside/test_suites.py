import importlib.util
import os
import re
import sys
from pathlib import Path

import pytest

from tests.launching import ROOT, launch

pytestmark = [pytest.mark.slow, pytest.mark.timeout(700)]

SUITE = "test.test_concurrent_futures"
OF_DEBIAN = Path(f"/usr/lib/python3.{sys.version_info.minor}/test")


def count_passes(tmp_path, plugin, *targets):
    (tmp_path / "pytest.ini").touch()
    options = "-q", "-c", tmp_path / "pytest.ini", "-p", "no:cacheprovider", "-p", plugin
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    env = {"PYTHONPATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    outcome = launch(0, "-m", "pytest", *options, *targets, env=env, limit=600)
    assert outcome.status == 0, outcome.out[-5000:]
    return int(re.search(r"(\d+) passed", outcome.out)[1])


def test_joblib(tmp_path):
    modules = "joblib.test.test_parallel", "joblib.test.test_config"
    assert count_passes(tmp_path, "tests.outside.as_loky", "--pyargs", *modules) >= 300


def test_cpython(tmp_path):
    if not (importlib.util.find_spec("test") and importlib.util.find_spec(SUITE)):
        if not list(OF_DEBIAN.glob("test_concurrent_futures*")):
            advice = f"install Debian's libpython3.{sys.version_info.minor}-testsuite"
            assert not os.environ.get("CI"), advice
            pytest.skip(f"this Python has no tests of its own: {advice}")
        (tmp_path / "test").symlink_to(OF_DEBIAN)
    assert count_passes(tmp_path, "tests.outside.as_process_pool", "--pyargs", SUITE) >= 73
