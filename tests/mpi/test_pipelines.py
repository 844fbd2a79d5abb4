"""The examples that are stages of a larger work: a pipeline, a file of commands, and GPUs."""

import codecs
import re
import sqlite3
from contextlib import closing

import pytest

from examples.textfiles import numbered_lines
from examples.tours import tsplib
from tests.launching import Launch, launch

pytestmark = [pytest.mark.mpi, pytest.mark.once]


@pytest.mark.slow
def test_the_pipeline_stores_each_frame_once_although_it_is_killed(tmp_path):
    command = "examples/pipeline.py", "--frames", 70, "--database", tmp_path / "stars"
    for ranks in (3, 0, 2):
        with Launch(ranks, *command) as running:
            running.wait_for("stars", 9)
    assert launch(4, *command).out.endswith("70 frames, 560 stars\n")
    with closing(sqlite3.connect(tmp_path / "stars")) as database:
        stored = [frame for (frame,) in database.execute("SELECT frame FROM stars ORDER BY rowid")]
    assert stored == [frame for frame in range(70) for _ in range(5 + frame % 7)]


TEXT = "# a comment\n\necho 'é # ü'\n   \n  # another\necho two  \n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_files_are_read_as_people_save_them(mark, encoding, line_end, tmp_path):
    def saved(text):
        (tmp_path / "file").write_bytes(mark + text.replace("\n", line_end).encode(encoding))
        return tmp_path / "file"

    assert numbered_lines(saved(TEXT)) == [(3, "echo 'é # ü'"), (6, "echo two")]
    cities = (
        "DIMENSION: 3\n# mine\nEDGE_WEIGHT_TYPE: EUC_2D\n\nNODE_COORD_SECTION\n1 0 0\n2 3 0\n3 0 4"
    )
    assert tsplib.read(saved(cities)) == [[0, 3, 4], [3, 0, 5], [4, 5, 0]]


@pytest.mark.parametrize("ranks", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_commands_are_retried_timed_out_reported_and_resumed(ranks, tmp_path):
    lines = [
        *["echo ran >> runs; echo fine"] * 2,
        "echo ran >> runs; test $(wc -l < runs) = 2",
        f"seq 100; [[ -e {tmp_path}/mended ]] &> /dev/null",
        f"test -e {tmp_path}/mended || sleep 100",
    ]

    def run():
        (tmp_path / "commands").write_text("\r\n".join(lines), "utf-16")
        command = "examples/commands.py", tmp_path / "commands", "--out", tmp_path / "out"
        return launch(ranks, *command, "--retries", 1, "--timeout", 1)

    first = run()
    assert (first.status != 0, first.out.splitlines()[-1]) == (True, "3 succeeded, 2 failed")
    assert re.search(
        r"line 4 failed \(exit status 1\): seq.*\n    96\n(    \d+\n){4}    \(", first.out
    )
    assert "line 5 failed (timed out)" in first.out
    (tmp_path / "mended").touch()
    lines.insert(0, "ls $START/examples/commands.py")
    second = run()
    assert (second.status, second.out, second.err) == (0, "6 succeeded, 0 failed\n", "")
    runs = [len(path.read_text().split()) for path in tmp_path.glob("out/*/runs")]
    assert sorted(runs) == [1, 1, 2]
    assert [log.read_text() for log in tmp_path.glob("out/*/log")].count("fine\n") == 2


@pytest.mark.slow
def test_a_command_ends_with_a_stopped_run_and_is_not_run_beside_an_orphan(tmp_path):
    (tmp_path / "commands").write_text(f"touch {tmp_path}/started; sleep 100; true")
    command = "examples/commands.py", tmp_path / "commands", "--out", tmp_path / "out"
    for is_killed in (False, True):
        (tmp_path / "started").unlink(missing_ok=True)
        with Launch(0, *command, limit=40) as running:
            while not (tmp_path / "started").exists():
                running.pause()
            if is_killed:
                running.process.kill()
                running.process.wait()
                assert "an earlier run still works in its folder" in launch(0, *command).out
            else:
                running.process.terminate()
                assert running.finish().status == 143


@pytest.mark.parametrize("ranks", [0, pytest.param(4, marks=pytest.mark.slow)])
def test_each_worker_is_given_its_own_gpu_or_none(ranks):
    env = {"CUDA_VISIBLE_DEVICES": "GPU-7b,MIG-3a", "AIOMPQ_LOCAL_WORKERS": "3"}
    assert launch(ranks, "examples/gpus.py", env=env).out.splitlines() == [
        "rank 1: GPU-7b",
        "rank 2: MIG-3a",
        "rank 3: no GPU",
        "20 of 20 GPU jobs had a GPU",
        "0 of 20 CPU jobs took one up",
    ]
