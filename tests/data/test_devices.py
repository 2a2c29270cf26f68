"""Several devices, and several processes on loopback."""

import contextlib
import socket
import subprocess
import sys

import numpy as np
import pytest
from common import DATA, KEY, QUICK_COMPILE, ROOT, START, loss, python

import scsg_jax as sj

pytestmark = pytest.mark.outside


def test_on_four_devices():
    tests = ROOT / "tests/data/on_four_devices.py"
    done = python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        tests,
        JAX_NUM_CPU_DEVICES="4",
        **QUICK_COMPILE,
    )
    assert "17 passed" in done.stdout


@contextlib.contextmanager
def two_processes(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = ROOT / "tests/support/distributed_worker.py"
    commands = ([sys.executable, script, str(port), rank, *arguments] for rank in "01")
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        yield workers
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()


def test_a_killed_job_restarts_from_its_checkpoint(tmp_path):
    with two_processes(tmp_path, "pause") as workers:
        assert "saved\n" in workers[1].stdout
        workers[1].kill()
    with two_processes(tmp_path) as workers:
        lines = "".join(worker.communicate(timeout=200)[0] for worker in workers).splitlines()
    stages = [int(line.split()[-1]) for line in lines if line.startswith("from stage")]
    results = [line.split()[-1] for line in lines if line.startswith("result")]
    assert 0 < stages[0] == stages[1] < 60
    assert len(results) == 4 and len(set(results)) == 1
    alone = sj.minimize(loss, START, DATA, sj.scsg(0.01, 20), key=KEY, num_stages=60)
    found = np.frombuffer(bytes.fromhex(results[0]), np.float32)
    np.testing.assert_allclose(found, alone.params, rtol=1e-5)
