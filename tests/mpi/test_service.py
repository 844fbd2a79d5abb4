import http.client
import json
import re
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.launching import Launch

pytestmark = pytest.mark.mpi


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, 3])
def test_the_service(ranks, tmp_path):
    database = tmp_path / "primes.sqlite"
    with Launch(ranks, "examples/service.py", "--port", 0, "--database", database) as running:
        running.wait_for("\n")
        port = int(re.search(r":(\d+)", running.output())[1])

        def get(path):
            connection = http.client.HTTPConnection("127.0.0.1", port, timeout=50)
            connection.request("GET", path, headers={"Connection": "close"})
            return connection.getresponse()

        with get("/primes?below=many") as refused:
            assert refused.status == 400
        with get(f"/primes?below={10**12}&blocks={10**5}") as endless:
            assert "rank" in json.loads(endless.readline())
        while True:
            with get("/status") as status:
                if json.load(status) | {"workers": 0} == {"queued": 0, "busy": 0, "workers": 0}:
                    break
            running.pause()

        with get(f"/primes?below={10**8}&blocks=40") as a, get("/primes?below=1000&blocks=7") as b:
            for process in running.processes():  # as a batch system does
                if "python" in process.name():
                    process.send_signal(signal.SIGTERM)
            for response, blocks, total in ((a, 40, 5_761_455), (b, 7, 168)):
                *lines, last = map(json.loads, response.read().splitlines())
                began = sorted(line["start"] for line in lines if "rank" in line)
                assert began == sorted(line["start"] for line in lines if "primes" in line)
                assert (len(began), last) == (blocks, {"total": total})
        outcome = running.finish()
    assert (outcome.status, outcome.err) == (0, "")
    with closing(sqlite3.connect(database)) as db:
        query = "SELECT sum(primes) FROM counts WHERE stop - start = 2500000"
        assert db.execute(query).fetchone() == (5_761_455,)
