"""Starts the real binary and its neighbours, all on loopback."""

import contextlib
import importlib
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.request import urlopen

import pytest

REPOSITORY = Path(__file__).resolve().parents[2]
DEPLOY = REPOSITORY / "deploy"
EEVA = REPOSITORY / "target" / "debug" / "eeva"
# The caller's own servers and cloud accounts must stay out of reach.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("EEVA_", "AWS_"))}
KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
sys.path.append(str(REPOSITORY / "benches"))


def run(*command, check=True, env=None, timeout=120, **options):
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=ENVIRONMENT | (env or {}),
        check=False,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


@contextlib.contextmanager
def running(*command, env=None, **options):
    words = [str(word) for word in command]
    with subprocess.Popen(words, env=ENVIRONMENT | (env or {}), **options) as child:
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def serving(store, *flags, listen="127.0.0.1:0", metrics="127.0.0.1:0", env=None):
    ports = [f"--listen={listen}", f"--metrics-listen={metrics}"]
    command = [EEVA, "serve", "--data-dir", store, *ports, *flags]
    with running(*command, stdout=subprocess.PIPE, text=True, env=env) as child:
        address = child.stdout.readline().split()[-1]
        metrics = next(line for line in child.stdout if line.startswith("metrics")).split()[-1]
        yield SimpleNamespace(
            address=address, flag=f"--server={address}", metrics=metrics, process=child
        )


def free_port():
    return importlib.import_module("seaweed").free_ports(1)[0]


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


def text_at(address, path):
    with urlopen(f"http://{address}{path}", timeout=10) as response:
        return response.read().decode()


def status_page(server, folder):
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={folder / 'profile'}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    dump = ["--virtual-time-budget=3000", "--dump-dom", f"http://{server.metrics}/"]
    return run(shutil.which("chromium"), *flags, *dump).stdout


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """The flag that names SeaweedFS's endpoint."""
    with importlib.import_module("seaweed").seaweedfs(tmp_path_factory.mktemp("s3")) as port:
        yield f"--s3-endpoint=http://127.0.0.1:{port}"


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "store", "--pool-size=8MiB", "--partitions=2") as started:
        yield started
