"""Starts the real binary and its neighbours, all on loopback."""

import contextlib
import os
import socket
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
DEPLOY = REPOSITORY / "deploy"
EEVA = REPOSITORY / "target" / "debug" / "eeva"
# The caller's own servers and cloud accounts must stay out of reach.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("EEVA_", "AWS_"))}


def run(*command, check=True, env=None, **options):
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        timeout=120,
        env=ENVIRONMENT | (env or {}),
        check=False,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen([str(word) for word in command], env=ENVIRONMENT, **options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def serving(store, *flags):
    ports = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    command = [EEVA, "serve", "--data-dir", store, *ports, *flags]
    with running(*command, stdout=subprocess.PIPE, text=True) as child:
        address = child.stdout.readline().split()[-1]
        metrics = next(line for line in child.stdout if line.startswith("metrics")).split()[-1]
        yield SimpleNamespace(address=address, flag=f"--server={address}", metrics=metrics)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(attempt):
    """Retries until nothing is raised. The limit only keeps a broken build from hanging."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return attempt()
        except (OSError, AssertionError):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "store", "--pool-size=8MiB", "--partitions=2") as started:
        yield started
