"""The server as a child process, the GIL, signals and `fork`."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import urlopen

import pytest
from conftest import (
    LIMIT,
    REPOSITORY,
    eventually,
    output,
    page,
    paused,
    python,
    serve,
    state,
    value,
)

import eeva


def has_ended(pid):
    return state(Path(f"/proc/{pid}")) in "Z?"


def test_the_installed_wheel_has_the_command(server, table):
    assert not Path(eeva.__file__).is_relative_to(REPOSITORY)
    command = Path(sys.executable).with_name("eeva")
    assert eeva.__version__ in subprocess.check_output([command, "--version"], text=True)
    export = [command, "export", "-", "--table=t", f"--server={server.address}"]
    assert subprocess.check_output(export) == b"".join(map(page, range(10)))


def test_a_server_ends_with_its_block_and_keeps_its_store():
    with serve("a b/données", page_size="4KiB", forecast=False) as server:
        client = eeva.connect(server.address)
        client.write(client.table("t"), 0, b"x" * 4096)
        with urlopen(server.status_url + "/metrics", timeout=LIMIT) as metrics:
            assert b"eeva_" in metrics.read()
    assert has_ended(server.pid)
    with serve(Path("a b/données"), metrics_listen="off") as server:
        client = eeva.connect(server.address)
        assert (client.read(client.table("t"), 0), server.status_url) == (b"x" * 4096, None)


def test_a_failed_start_gives_the_cause(server):
    for directory, settings, words in [
        ("store", {}, "another eeva is using"),
        ("new", {"pool_sise": 1}, "--pool-sise"),
        ("new", {"pool_size": "lots"}, "expected a size"),
    ]:
        with pytest.raises(eeva.Error, match=words):
            serve(directory, **settings)


def test_a_directory_must_be_given():
    with pytest.raises(TypeError):
        serve(None)


def test_ctrl_c_during_a_start_leaves_no_server(monkeypatch):
    started = []

    class Interrupted(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self.pid)
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(subprocess, "Popen", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        serve("store")
    assert has_ended(started[0])


def test_a_server_outlives_the_thread_that_started_it():
    with ThreadPoolExecutor(1) as thread:
        started = thread.submit(serve, "store")
    with started.result() as server:
        threading.Event().wait(0.5)
        assert eeva.connect(server.address).tables() == []


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_server_ends_with_its_parent(is_killed):
    source = """
        import eeva, os, sys
        server = eeva.serve("store")
        if os.fork() == 0:
            sys.exit()
        os.wait()
        print(server.pid, eeva.connect(server.address).page_size)
        sys.stdin.read()
    """
    with python(source) as parent:
        pid, page_size = map(int, parent.stdout.readline().split())
        assert page_size == 8192
        if is_killed:
            parent.kill()
        parent.communicate(timeout=LIMIT)
        eventually(lambda: has_ended(pid))


def test_a_waiting_call_leaves_the_gil_to_other_threads(server, client, table):
    with ThreadPoolExecutor(1) as thread:
        with paused(server):
            read = thread.submit(client.read, table, 3)
            eventually(read.running)
            threading.Event().wait(0.2)
            assert not read.done()
        assert value(read.result()) == 3


@pytest.mark.parametrize(
    "wait", ["client.read(table, 0)", "next(watch)", "client.lease(table)", "tx.read(table, 0)"]
)
def test_ctrl_c_ends_a_wait_and_the_client_goes_on(server, table, wait):
    source = f"""
        import eeva, signal, sys
        signal.signal(signal.SIGINT, signal.default_int_handler)
        client = eeva.connect(sys.argv[1], timeout=1000)
        table = client.table("t")
        watch, tx = client.watch(table), client.begin()
        print("ready")
        input()
        try:
            print("waiting")
            {wait}
        except KeyboardInterrupt:
            print("interrupted")
        print(client.read(table, 3)[0], tx.read(table, 4)[0])
    """
    with python(source, server.address) as child:
        assert child.stdout.readline() == "ready\n"
        with paused(server):
            print(file=child.stdin, flush=True)
            assert child.stdout.readline() == "waiting\n"
            threading.Event().wait(0.2)
            os.kill(child.pid, signal.SIGINT)
            assert child.stdout.readline() == "interrupted\n"
        assert child.stdout.readline() == "3 4\n"


def test_children_forked_beside_busy_threads_use_the_parents_clients(server, client, table):
    source = """
        import asyncio, eeva, os, sys, threading
        client = eeva.connect(sys.argv[1], cache="1MiB")
        other = asyncio.run(eeva.aio.connect(sys.argv[1]))
        table = client.table("t")
        snapshot, tx, lease = client.snapshot(), client.begin(), client.lease(table)
        unsaved = client.open("unsaved", "wb")
        unsaved.write(b"draft")

        def add(tx):
            tx.write(table, 0, (tx.read(table, 0)[0] + 1).to_bytes(8192, "little"))

        def busy():
            while True:
                client.transact(lambda tx: tx.read(table, 1))

        for _ in range(2):
            threading.Thread(target=busy, daemon=True).start()
        for _ in range(20):
            if os.fork() == 0:
                client.transact(add, sync=False)
                assert asyncio.run(other.read(table, 2))[0] == 2
                for call in (lambda: snapshot.read(table, 0), tx.commit):
                    try:
                        call()
                        sys.exit("an inherited handle worked")
                    except eeva.InvalidArgumentError as error:
                        assert "before a fork" in str(error)
                lease.release()
                client.close()
                sys.exit()
        assert all(os.wait()[1] == 0 for _ in range(20))
        try:
            client.lease(table, wait=0)
        except eeva.ConflictError:
            print(snapshot.read(table, 0)[0], tx.read(table, 0)[0], client.table("unsaved").length)
    """
    assert output(source, server.address) == "0 0 None"
    assert value(client.read(table, 0)) == 20


def test_a_child_does_not_keep_its_dead_parents_lease(server, client, table):
    source = """
        import eeva, os, sys
        lease = eeva.connect(sys.argv[1]).lease("t", timeout="10m")
        if os.fork() == 0:
            print("forked")
        sys.stdin.read()
    """
    with python(source, server.address) as parent:
        assert parent.stdout.readline() == "forked\n"
        parent.kill()
        client.lease(table, wait=LIMIT).release()
