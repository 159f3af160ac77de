"""Servers that are killed, paused and replaced."""

import asyncio
import pickle
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import LIMIT, eventually, increment, page, paused, serve, value

import eeva


class Counters:
    """Threads that each add to a page of their own, and count the acknowledgements."""

    def __init__(self, client, table):
        self.acknowledged = [0] * 4
        self.stop = threading.Event()
        self.threads = ThreadPoolExecutor(4)
        self.runs = [self.threads.submit(self.count, client, table, n) for n in range(4)]

    def count(self, client, table, number):
        first = value(client.read(table, number))
        while not self.stop.is_set():
            count = client.transact(increment(table, number))
            self.acknowledged[number] += 1
            assert count == first + self.acknowledged[number], "a commit was lost or repeated"

    def advance(self):
        goal = max(self.acknowledged) + 5
        eventually(lambda: min(self.acknowledged) >= goal or any(run.done() for run in self.runs))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop.set()
        self.threads.shutdown()
        for run in self.runs:
            run.result()


def test_each_commit_is_applied_once_across_killed_servers(server, table):
    client = eeva.connect(server.address, reconnect_for=LIMIT, cache="1MiB")
    with Counters(client, table) as counters:
        for _ in range(3):
            counters.advance()
            server.kill()
            server = serve("store", listen=server.address)
        counters.advance()
    with server:
        stored = list(map(value, client.read_many(table, range(4))))
    assert stored == [number + count for number, count in enumerate(counters.acknowledged)]


def test_both_clients_follow_a_failover(tmp_path):
    remote = tmp_path / "remote"
    with (
        serve("a", remote=remote) as writer,
        serve("b", remote=remote, follow=True, take_over_after="3s") as standby,
    ):
        addresses = f"{standby.address},{writer.address}"
        client = eeva.connect(addresses, timeout=LIMIT)
        other = asyncio.run(eeva.aio.connect(addresses, timeout=LIMIT))
        table = client.table("t")
        client.transact(lambda tx: tx.resize(table, 5))
        changes = client.watch(table)
        with Counters(client, table) as counters:
            counters.advance()
            writer.kill()
            asyncio.run(other.write(table, 4, page(7)))
            counters.advance()
        stored = eeva.connect(standby.address).read_many(table, range(5))
        assert list(map(value, stored)) == [*counters.acknowledged, 7]
        assert next(changes).changed_from == 0


def test_errors_say_whether_anything_may_be_written(server, table):
    client = eeva.connect(server.address, timeout=2, reconnect_for=0)
    tx = client.begin()
    tx.write(table, 0, page(9))
    with paused(server), pytest.raises(eeva.OutcomeUnknownError) as unknown:
        tx.commit()
    server.kill()
    with pytest.raises(eeva.UnavailableError) as unavailable:
        client.write(table, 0, page(8))
    copies = pickle.loads(pickle.dumps([unknown.value, unavailable.value]))
    assert [error.may_have_written for error in copies] == [True, False]


def test_after_a_restart_a_transaction_is_retried_and_an_unchanged_file_goes_on(
    server, client, table
):
    snapshot, unchanged = client.snapshot(), client.open(client.fork(table, "copy"))
    changed = client.open(table)
    servers = [server]

    def run(tx):
        if len(servers) == 1:
            server.kill()
            servers.append(serve("store", listen=server.address))
        return increment(table)(tx)

    assert client.transact(run) == 1
    with servers[1]:
        assert unchanged.read() == b"".join(map(page, range(10)))
        for call in [lambda: snapshot.read(table, 0), changed.read]:
            with pytest.raises(eeva.SnapshotExpiredError):
                call()


def test_a_sync_reports_a_crash_that_came_first(server, client, table):
    client.transact(increment(table), sync=False)
    server.kill()
    with serve("store", listen=server.address), pytest.raises(eeva.OutcomeUnknownError):
        client.sync()


def test_another_store_at_the_address_is_refused(server, client, table):
    server.kill()
    with serve("another", listen=server.address), pytest.raises(eeva.StoreChangedError):
        client.read(table, 0)


def test_connecting_fails_where_nothing_listens():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(eeva.UnavailableError, match="cannot connect"):
            eeva.connect(f"127.0.0.1:{unused.getsockname()[1]}")
