"""Installs the wheel, the sdist and the committed tree, and runs the first program with each."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The commands run in another folder, and newer pips pin a build's tools by a variable of their own.
PINS = dict.fromkeys(
    ["PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"], (ROOT / "constraints.txt").as_uri()
)


def run(folder: Path, *command: object) -> str:
    words = list(map(str, command))
    return subprocess.check_output(words, cwd=folder, env=os.environ | PINS, text=True, timeout=600)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    tools = folder / "venv/bin"
    shutil.copy(ROOT / "examples/factor.py", folder)
    run(folder, sys.executable, "-m", "build", "-o", "dist", ROOT)
    run(folder, sys.executable, "-m", "venv", "venv")
    (wheel,), (sdist,) = folder.glob("dist/*.whl"), folder.glob("dist/*.tar.gz")
    for source in (f"{wheel}[mpich]", str(sdist), f"git+{ROOT.as_uri()}"):
        run(folder, tools / "pip", "install", "-q", source)
        printed = run(folder, tools / "mpiexec", "-n", 3, tools / "python", "factor.py")
        assert printed == "2 2 2 3 3 3 5 5 5 7 7 7 11 11\n", printed
        assert any(folder.glob("venv/lib/*/site-packages/aiompq/py.typed"))
        print(
            source.rpartition("/")[2],
            "installs",
            run(folder, tools / "aiompq", "--version"),
            end="",
        )
        run(folder, tools / "pip", "uninstall", "-qy", "aiompq")
