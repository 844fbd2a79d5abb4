"""Two network namespaces, joined only to each other, stand in for two hosts."""

import json
import os
import subprocess
import time

import pytest

from tests.launching import Launch, mpi_vendor

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.skipif(
        "AIOMPQ_TEST_HOSTS" not in os.environ, reason="needs root: AIOMPQ_TEST_HOSTS=1"
    ),
]

ADDRESSES = "10.213.0.1", "10.213.0.2"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True, timeout=20)


@pytest.fixture
def hosts():
    names = [f"aiompq-{os.getpid()}-{address}" for address in ADDRESSES]
    for name in names:
        ip(f"netns add {name}")
    try:
        ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip(f"-n {name} address add {address}/24 dev wire")
            ip(f"-n {name} link set wire up")
            ip(f"-n {name} link set lo up")
        for name in names:  # UCX passes over a link that is not up yet
            state = "ip", "netns", "exec", name, "cat", "/sys/class/net/wire/operstate"
            while subprocess.check_output(state, timeout=20) != b"up\n":
                time.sleep(0.05)
        yield names
    finally:
        for name in names:
            ip(f"netns delete {name}")


def across(hosts, tmp_path, each, *program):
    if mpi_vendor() != "MPICH":
        pytest.skip("written for MPICH's launcher and network layer")
    shell = tmp_path / "shell"
    # UCX would reach the other host through shared memory if it saw the same processes and IPC.
    apart = "unshare --ipc --pid --fork --mount-proc"
    shell.write_text(
        "#!/bin/sh\nhost=$1; shift\n"
        f'exec ip netns exec aiompq-{os.getpid()}-$host {apart} sh -c "$*"\n'
    )
    shell.chmod(0o700)
    places = ",".join(f"{address}:{each}" for address in ADDRESSES)
    flags = f"-launcher rsh -launcher-exec {shell} -iface wire -hosts {places}"
    inside = "ip", "netns", "exec", hosts[0]
    # Inside the namespaces nothing else can be reached, so MPICH and UCX may choose for themselves.
    defaults = "env", "-u", "UCX_TLS", "-u", "MPIR_CVAR_CH4_NETMOD"
    with Launch(2 * each, *program, flags=flags.split(), prefix=inside + defaults) as running:
        return running.finish()


def test_large_arguments_go_straight_to_the_other_host(hosts, tmp_path):
    outcome = across(hosts, tmp_path, 2, "-m", "perf.levels", "here", "heavy_tree", "raise")
    assert outcome.status == 0, outcome
    figures = json.loads(outcome.out.splitlines()[-1])
    assert (figures["share"] < 0.05, figures["growth"] < 32 << 20) == (True, True), figures
    path = "/sys/class/net/wire/statistics/rx_bytes"
    assert int(subprocess.check_output(["ip", "netns", "exec", hosts[1], "cat", path])) > 16 << 20


def test_queens_and_a_large_share_over_tcp(hosts, tmp_path):
    outcome = across(hosts, tmp_path, 3, "-m", "tests.mpi.toolbox", "two_hosts")
    inside = "ip", "netns", "exec", hosts[0]
    assert (outcome.status, outcome.out) == (0, "hosts 2\n724\n{(8000000, 1)}\n"), outcome.err
    sent = subprocess.check_output([*inside, "cat", "/sys/class/net/wire/statistics/tx_bytes"])
    assert 64e6 < int(sent) < 96e6  # once for the other host, not once for each of its ranks
