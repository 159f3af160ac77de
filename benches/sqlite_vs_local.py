"""Times SQLite on an eeva server beside SQLite on a local file of the same disk.

    cargo build --release --workspace --lib --bins --examples
    /usr/bin/python3 benches/sqlite_vs_local.py target/release

It starts a server of its own, and reaches it directly and through a relay that adds 1 ms to each
round trip. Both sides have the same page size and SQLite's default cache, journal and syncs. They
take turns. A time is a median, and a ratio is the median and range of the rounds' ratios. Each time
is taken in a new process, whose page cache can hold the database. A cold cache starts empty, and a
warm cache has been filled by a scan on another connection.
"""

import argparse
import multiprocessing
import random
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import rig

ROWS = 1_000_000
LOOKUPS = 20_000
COMMITS = 500
PAGE_CACHE = "256MiB"


def bulk_load(database: sqlite3.Connection) -> None:
    database.executescript(f"""
        PRAGMA page_size = 8192;
        BEGIN;
        CREATE TABLE t(id INTEGER PRIMARY KEY, amount, body);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {ROWS})
        INSERT INTO t SELECT i, i % 1000, printf('%0100d', i) FROM n;
        COMMIT;
    """)


def scan(database: sqlite3.Connection) -> None:
    query = "SELECT count(*), sum(amount), sum(length(body)) FROM t"
    assert database.execute(query).fetchone()[0] == ROWS


def look_up(database: sqlite3.Connection) -> None:
    for key in random.Random(1).sample(range(1, ROWS + 1), LOOKUPS):
        rows = database.execute("SELECT body FROM t WHERE id = ?", [key]).fetchall()
        assert int(rows[0][0]) == key


def look_up_together(database: sqlite3.Connection) -> None:
    database.execute("BEGIN")
    look_up(database)
    database.execute("COMMIT")


def commit(database: sqlite3.Connection) -> None:
    for key in random.Random(2).sample(range(1, ROWS + 1), COMMITS):
        database.execute("UPDATE t SET amount = amount + 1 WHERE id = ?", [key])


@dataclass
class Task:
    name: str
    work: Callable[[sqlite3.Connection], None]
    is_warm: bool = False
    # SQLite ignores these parameters for a local file.
    parameters: str = ""


TASKS = [Task(f"load {ROWS:,} rows", bulk_load)] + [
    Task(f"{'warm' if is_warm else 'cold'}: {name}", work, is_warm, parameters)
    for is_warm in (False, True)
    for name, work, parameters in (
        ("scan", scan, ""),
        (f"{LOOKUPS:,} look-ups in one transaction", look_up_together, ""),
        ("the same, a transaction each", look_up, ""),
        ("the same, with max_staleness=100ms", look_up, "&max_staleness=100ms"),
        (f"{COMMITS} one-row commits", commit, ""),
    )
]


def seconds_here(task: Task, uri: str) -> float:
    def connect() -> "closing[sqlite3.Connection]":
        return closing(sqlite3.connect(uri + task.parameters, uri=True, isolation_level=None))

    if task.is_warm:
        with connect() as database:
            scan(database)
    with connect() as database:
        start = time.perf_counter()
        task.work(database)
        return time.perf_counter() - start


def seconds(task: Task, uri: str) -> float:
    with multiprocessing.get_context("fork").Pool(1) as child:
        return child.apply(seconds_here, (task, uri))


def compare(folder: str, addresses: dict[str, str], runs: int) -> None:
    times: dict[str, list[list[float]]] = {task.name: [] for task in TASKS}
    for run in range(runs):
        uris = [f"file:{folder}/{run}.db?vfs=unix"] + [
            f"file:{run}-{index}?vfs=eeva&server={address}&page_cache={PAGE_CACHE}"
            for index, address in enumerate(addresses.values())
        ]
        for task in TASKS:
            times[task.name].append([seconds(task, uri) for uri in uris])
    size_mib = Path(folder, "0.db").stat().st_size >> 20
    print(f"SQLite {sqlite3.sqlite_version}, {size_mib} MiB")
    print(f"{'':45}{'local':>10}" + "".join(f"{name:>10}{'ratio':>26}" for name in addresses))
    for name, rounds in times.items():
        local, *others = zip(*rounds, strict=True)
        row = f"{name:45}{statistics.median(local):8.3f} s"
        for other in others:
            ratios = [theirs / ours for ours, theirs in zip(local, other, strict=True)]
            row += f"{statistics.median(other):8.3f} s{rig.spread(ratios):>26}"
        print(row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("build", type=Path, help="holds eeva and libeeva_sqlite.so")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--no-delay", action="store_true", help="skip the relay, which takes long")
    arguments = parser.parse_args()
    build = arguments.build.resolve()

    with closing(sqlite3.connect(":memory:")) as loader:
        loader.enable_load_extension(True)
        loader.load_extension(str(build / "libeeva_sqlite"))

    # Not in /tmp, which may be in memory.
    with tempfile.TemporaryDirectory(dir=build) as folder:
        command = [build / "eeva", "serve", "--data-dir", f"{folder}/store", "--log-level=warn"]
        command += ["--listen=127.0.0.1:0", "--metrics-listen=off"]
        with rig.running(command, core=None) as server, rig.reporting_steal():
            assert server.stdout is not None
            address = server.stdout.readline().split()[-1]
            if arguments.no_delay:
                return compare(folder, {"eeva": address}, arguments.runs)
            with rig.delayed(address, "1ms", build) as far:
                compare(folder, {"eeva": address, "+1 ms": far}, arguments.runs)


if __name__ == "__main__":
    main()
