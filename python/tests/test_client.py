"""The blocking client against one healthy server."""

import array
import pickle
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest
from conftest import LIMIT, PAGE_SIZE, increment, page, serve, value

import eeva


def test_tables_are_created_renamed_and_dropped(client):
    with pytest.raises(eeva.NotFoundError):
        client.table("né/t", create=False)
    table = client.table("né/t")
    assert client.table("né/t") == table == pickle.loads(pickle.dumps(table))
    with pytest.raises(eeva.AlreadyExistsError):
        client.create_table("né/t")
    assert client.rename_table("né/t", "u") == table
    assert [found.name for found in client.tables()] == ["u"]
    client.drop_table(table)
    with pytest.raises(eeva.NotFoundError):
        client.drop_table("u")
    assert client.tables() == []


def test_reads_come_in_the_order_asked_for_at_any_length(client, table):
    numbers = [number * 7 % 10 for number in range(3000)]
    assert [value(data) for data in client.read_many(table, iter(numbers))] == numbers
    assert client.read_many(table, []) == []
    before = client.stats()
    client.read_many(table, range(4), scan=True)
    client.read(table, 0)
    after = client.stats()
    assert [after[key] - before[key] for key in ("scan_hits", "get_hits")] == [4, 1]


def test_a_transaction_sees_its_own_changes(client, table):
    with client.begin() as tx:
        tx.write(table, 11, array.array("Q", [5] * (PAGE_SIZE // 8)))
        tx.write(table, 0, bytearray(page(6)))
        tx.discard(table, 1, 3)
        assert list(map(value, tx.read_many(table, [0, 1, 3, 10, 11]))) == [6, 0, 3, 0, 5]
        assert tx.page_count(table) == 12
        assert value(client.read(table, 0)) == 0
        tx.resize(table, 4)
    assert [value(found.data) for found in client.scan(table)] == [6, 0, 0, 3]


def test_a_conflict_is_retried_and_then_reported(server, client, table):
    attempts = []

    def raced(times):
        def run(tx):
            attempts.append(increment(table)(tx))
            if len(attempts) <= times:
                client.transact(increment(table))
            return attempts[-1]

        return run

    assert client.transact(raced(2)) == 3
    assert attempts == [1, 2, 3]
    with pytest.raises(eeva.ConflictError, match="page 0") as caught:
        eeva.connect(server.address, max_attempts=2).transact(raced(100))
    assert len(attempts) == 5
    assert not caught.value.may_have_written


def test_an_exception_or_a_rollback_writes_nothing(client, table):
    def failing(tx):
        tx.write(table, 0, page(9))
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        client.transact(failing)
    with pytest.raises(KeyError), client.begin() as tx:
        failing(tx)
    with client.begin() as tx:
        tx.write(table, 0, page(9))
        tx.rollback()
    assert value(client.read(table, 0)) == 0


def test_misuse_is_refused_and_writes_nothing(client, table):
    def write_and(action):
        return lambda: client.transact(lambda tx: (tx.write(table, 0, page(9)), action(tx)))

    def generator(tx):
        yield tx.write(table, 0, page(9))

    ended = client.transact(lambda tx: tx)
    for error, words, call in [
        (ValueError, "8192 bytes, not 5", write_and(lambda tx: tx.write(table, 1, b"short"))),
        (TypeError, "bytes-like", write_and(lambda tx: tx.write(table, 1, "text"))),
        (TypeError, "bytes-like", write_and(lambda tx: tx.write(table, 1, PAGE_SIZE))),
        (TypeError, "expected a Table", write_and(lambda tx: tx.read("t", 0))),
        (IndexError, "past the end", write_and(lambda tx: tx.read(table, 10))),
        (OverflowError, "negative", write_and(lambda tx: tx.read(table, -1))),
        (ValueError, "past the limit", write_and(lambda tx: tx.write(table, 2**60, page(0)))),
        (ValueError, "within transact", write_and(lambda tx: tx.commit())),
        (ValueError, "within transact", write_and(lambda tx: tx.rollback())),
        (TypeError, "generator", lambda: client.transact(generator)),
        (ValueError, "has ended", lambda: ended.write(table, 0, page(9))),
        (ValueError, "at most one", lambda: client.snapshot("a", at_version=1)),
        (ValueError, "at least one", client.watch),
        (TypeError, "its name", lambda: client.open(Path("t"), "wb")),
        (ValueError, "'rb' or 'wb'", lambda: client.open(table, "r")),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert value(client.read(table, 0)) == 0
    client.close()
    with pytest.raises(ValueError, match="closed"):
        client.tables()


def test_a_table_of_another_store_is_refused(client, table):
    with serve("other") as other:
        foreign = eeva.connect(other.address).table("t")
    assert foreign.id == table.id
    for call in [lambda: client.write(foreign, 0, page(9)), lambda: client.drop_table(foreign)]:
        with pytest.raises(eeva.InvalidArgumentError, match="another store"):
            call()


def test_wrong_options_are_named(server):
    with pytest.raises(TypeError, match="'tokn'"):
        eeva.connect(server.address, tokn="a")
    for name, wrong in [("timeout", -1), ("cache", "lots"), ("max_attempts", 0), ("tls_key", "k")]:
        with pytest.raises(eeva.InvalidArgumentError, match=name):
            eeva.connect(server.address, **{name: wrong})
    eeva.connect([server.address], timeout=timedelta(seconds=90), reconnect_for=0.5, cache=1 << 20)


def test_threads_share_a_client_and_its_cache(server, table):
    client = eeva.connect(server.address, cache="1MiB")
    with ThreadPoolExecutor(6) as threads:
        counts = threads.map(lambda _: client.transact(increment(table), sync=False), range(300))
        assert sorted(counts) == list(range(1, 301))
    client.sync()
    assert client.cache_stats().hits > 0
    eeva.connect(server.address).write(table, 0, page(7))
    assert client.transact(increment(table)) == 8


def test_open_transactions_allocate_without_a_conflict(client):
    table = client.table("heap")
    transactions = [client.begin() for _ in range(8)]
    pages = [tx.allocate(table) for tx in transactions]
    for tx in transactions:
        tx.commit()
    assert len(set(pages)) == 8
    client.transact(lambda tx: tx.free(table, pages[3]))
    assert client.transact(lambda tx: tx.allocate(table)) == pages[3]


def test_a_scan_shows_one_commit(client):
    table = client.table("long")
    with client.begin() as tx:
        for number in range(1500):
            tx.write(table, number, page(number))
    version = client.info().version
    scan = client.scan(table, 1)
    assert next(scan) == (1, version, page(1))
    client.write(table, 1499, page(0))
    assert [value(found.data) for found in scan] == list(range(2, 1500))
    assert [found.number for found in client.scan(table, newer_than=version)] == [1499]
    assert [found.number for found in client.scan(table, 5, 7)] == [5, 6]


def test_snapshots_end_with_their_block_or_their_last_reference():
    with serve("store", max_snapshots=2) as server, eeva.connect(server.address) as client:
        table = client.table("t")
        client.write(table, 0, page(1))
        held = client.snapshot()
        for _ in range(5):
            with client.snapshot() as snapshot:
                pass
            client.begin().read(table, 0)
            client.open(table).read()
            client.read_many(table, [0] * 3000)
        client.write(table, 0, page(2))
        assert value(held.read(held.table("t"), 0)) == 1
        with pytest.raises(ValueError, match="has ended"):
            snapshot.read(table, 0)
        with client.snapshot(), pytest.raises(eeva.ResourceExhaustedError):
            client.snapshot()


def test_forks_and_named_snapshots(client, table):
    client.create_snapshot("before")
    client.write(table, 1, page(9))
    copy, second = client.fork_many({table: "copy", client.table("other"): "second"})
    assert (value(client.read(copy, 1)), second.name) == (9, "second")
    with pytest.raises(eeva.AlreadyExistsError):
        client.fork("t", "copy")
    assert client.snapshot("before").fork("t", "t", replace=True) == table
    assert value(client.read(table, 1)) == 1
    assert [named.name for named in client.named_snapshots()] == ["before"]
    client.drop_snapshot("before")
    with pytest.raises(eeva.NotFoundError):
        client.snapshot("before")


def test_the_past_opens_by_version_and_by_time(tmp_path):
    with serve("store", remote=tmp_path / "remote") as server:
        client = eeva.connect(server.address)
        table = client.table("t")
        with client.begin() as tx:
            tx.write(table, 0, page(1))
            version = tx.commit()
        time.sleep(0.01)
        then = datetime.now(timezone(timedelta(hours=-7)))
        time.sleep(0.01)
        client.drop_table(table)
        for past in [client.snapshot(at_version=version), client.snapshot(at_time=then)]:
            assert (past.version, value(past.read(table, 0))) == (version, 1)
            assert past.time <= then
        assert [event.kind for event in client.history().events] == ["created", "dropped"]
        with pytest.raises(eeva.InvalidArgumentError, match="zone"):
            client.snapshot(at_time=then.replace(tzinfo=None))
        with pytest.raises(eeva.NotFoundError):
            client.snapshot(at_time="400d ago")


def test_a_watch_reports_writes_truncations_and_drops(client, table):
    with client.watch("t") as changes:
        client.write(table, 3, page(0))
        change = next(changes)
        assert (change.table, change.written, change.changed_from) == (table, [3], None)
        client.transact(lambda tx: tx.resize(table, 2))
        assert next(changes).changed_from == 2
        client.drop_table(table)
        assert next(changes).table is None
    assert list(changes) == []


@pytest.mark.parametrize("closed", ["watch", "client"])
def test_closing_ends_another_threads_watch(client, table, closed):
    watch = client.watch(table)
    thread = threading.Thread(target=list, args=[watch], daemon=True)
    thread.start()
    time.sleep(0.1)
    {"watch": watch, "client": client}[closed].close()
    thread.join(LIMIT)
    assert not thread.is_alive()


def test_a_lease_outlasts_its_timeout_and_passes_on_when_released(server, client, table):
    other = eeva.connect(server.address)
    with client.lease(table, timeout=2):
        with pytest.raises(eeva.ConflictError, match="already held"):
            other.lease("t", wait=3)
        assert client.transact(increment(table)) == 1
    other.lease(table, wait=0)
    # That one is no longer referred to.
    client.lease(table, wait=LIMIT).release()


def test_tokens_and_tls(tmp_path, monkeypatch):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=eeva"
    files = "-keyout key.pem -out cert.pem -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *request.split(), *files.split()], check=True, capture_output=True)
    (tmp_path / "tokens").write_text("writer\nreader read-only\n")
    (tmp_path / "mine").write_bytes("writer\r\n".encode("utf-16"))
    with serve("store", token_file="tokens", tls_cert="cert.pem", tls_key="key.pem") as server:
        authority = tmp_path / "cert.pem"
        table = eeva.connect(server.address, tls_ca=authority, token_file="mine").table("t")
        with pytest.raises(eeva.AccessError):
            eeva.connect(server.address, tls_ca=authority, token="wrong")
        with pytest.raises(eeva.Error, match="TLS"):
            eeva.connect(server.address, token="writer")
        monkeypatch.setenv("EEVA_SERVER", server.address)
        monkeypatch.setenv("EEVA_CLIENT_TLS_CA", "cert.pem")
        monkeypatch.setenv("EEVA_CLIENT_TOKEN_FILE", "mine")
        reader = eeva.connect(token="reader")
        assert reader.table("t") == table
        with pytest.raises(eeva.AccessError):
            reader.write(table, 0, page(1))
        eeva.connect().write(table, 0, page(1))
