import json
import subprocess
import sys

import pytest

DRIVER = """
import json, sys
from jupyter_client.manager import KernelManager

manager = KernelManager(transport="ipc", ip=sys.argv[1])
manager.start_kernel()
client = manager.client()
client.start_channels()
client.wait_for_ready(timeout=60)
try:
    for cell in json.load(sys.stdin):
        client.execute_interactive(cell, timeout=60)
finally:
    client.stop_channels()
    manager.shutdown_kernel(now=True)
"""
DEFINE = """
import aiompq, dataclasses

@dataclasses.dataclass
class Box:
    value: int

def job(n):
    return Box({} * n)
"""
RUN = """
async with aiompq.open_boss(local_workers=2) as boss:
    boxes = await boss.map(job, range(3))
print([box.value for box in boxes if isinstance(box, Box)])
"""


ON_A_POOL = """
pool = globals().get("pool") or aiompq.Executor(2)
print([box.value for box in pool.map(job, range(3)) if isinstance(box, Box)])
"""
IN_PROCESSES = RUN.replace("local_workers=2", "processes=True")


@pytest.mark.parametrize("run", [RUN, IN_PROCESSES, ON_A_POOL], ids=["threads", "boss", "pool"])
def test_a_cell_runs_twice_and_sees_redefined_jobs(run, tmp_path):
    cells = json.dumps([DEFINE.format(2), run, run, DEFINE.format(3), run])
    command = [sys.executable, "-c", DRIVER, tmp_path / "k"]
    ran = subprocess.run(command, input=cells, capture_output=True, text=True, timeout=150)
    assert ran.stdout.splitlines() == ["[0, 2, 4]", "[0, 2, 4]", "[0, 3, 6]"], ran.stderr
