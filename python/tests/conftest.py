"""These tests run on an installed wheel; `.ci/checks/python` builds and installs one."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

import eeva

REPOSITORY = Path(__file__).resolve().parents[2]
PAGE_SIZE = 8192
# Only keeps a broken build from hanging.
LIMIT = 120


def page(number):
    return number.to_bytes(8, "little").ljust(PAGE_SIZE, b"\0")


def value(data):
    return int.from_bytes(data[:8], "little")


def increment(table, number=0):
    def run(tx):
        count = value(tx.read(table, number)) + 1
        tx.write(table, number, page(count))
        return count

    return run


def serve(directory, **settings):
    return eeva.serve(directory, **{"pool_size": "8MiB", **settings})


def eventually(condition):
    deadline = time.monotonic() + LIMIT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def paused(server):
    os.kill(server.pid, signal.SIGSTOP)
    try:
        tasks = Path(f"/proc/{server.pid}/task")
        eventually(lambda: all(state(task) in "T?" for task in tasks.iterdir()))
        yield
    finally:
        os.kill(server.pid, signal.SIGCONT)


def state(task):
    try:
        return (task / "stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "?"


@contextlib.contextmanager
def python(source, *arguments):
    """Runs a program in a process of its own."""
    command = [sys.executable, "-u", "-c", textwrap.dedent(source), *map(str, arguments)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


def output(source, *arguments):
    with python(source, *arguments) as child:
        text = child.communicate(timeout=LIMIT)[0]
        assert child.returncode == 0, text
        return text.strip()


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path):
    for name in os.environ:
        if name.startswith(("EEVA_", "AWS_")):
            monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def server(tmp_path):
    with serve(tmp_path / "store") as server:
        yield server


@pytest.fixture
def client(server):
    with eeva.connect(server.address) as client:
        yield client


@pytest.fixture
def table(client):
    """Ten pages, each of which holds its number."""
    table = client.table("t")
    with client.begin() as tx:
        for number in range(10):
            tx.write(table, number, page(number))
    return table
