#!/usr/bin/env python3
"""Measures a store with a remote beside SlateDB, on SeaweedFS with a delay, and prints the ratios.

Needs `cargo build --release`, SeaweedFS's `weed`, `pip install slatedb`, two cores and 25 GB of disk.
"""

import argparse
import asyncio
import contextlib
import http.client
import itertools
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import rig
import seaweed
import slate

LOADED_PAGES = 65_536
Row = tuple[str, float, float]


@dataclass
class Bench:
    folder: Path
    port: int
    seconds: float
    rounds: int
    start_gibibytes: int
    numbers: Iterator[int] = field(default_factory=itertools.count)

    def new_name(self) -> str:
        return f"store-{next(self.numbers)}"

    @contextlib.contextmanager
    def eeva(self, name: str, *flags: str, is_pinned: bool = False) -> Iterator[rig.Eeva]:
        """Runs a server on an empty directory. Like its peer, it may use every core."""
        directory = self.folder / self.new_name()
        remote = [f"--remote=s3://{seaweed.BUCKET}/{name}", f"--s3-endpoint={endpoint(self.port)}"]
        with rig.eeva(directory, *remote, *flags, is_pinned=is_pinned) as server:
            yield server
        shutil.rmtree(directory)

    def put_seconds(self) -> float:
        times, body = [], os.urandom(rig.PAGE_BYTES)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            for _ in range(100):
                began = time.monotonic()
                assert seaweed.put(connection, f"/{seaweed.BUCKET}/{self.new_name()}", body) == 200
                times.append(time.monotonic() - began)
        return statistics.median(times)

    def random_file(self, pages: int) -> Path:
        path = self.folder / f"{pages}-pages"
        if not path.exists():
            path.write_bytes(os.urandom(pages * rig.PAGE_BYTES))
        return path


def endpoint(port: int) -> str:
    return f"http://127.0.0.1:{port}"


def command(server: rig.Eeva, *words: object) -> None:
    arguments = [rig.EEVA, *map(str, words), "--server", server.address]
    subprocess.run(arguments, check=True, capture_output=True)


def requests(server: rig.Eeva) -> dict[str, float]:
    name = 'eeva_remote_requests_total{{kind="{}"}}'.format
    return {kind: server.metric(name(kind)) for kind in ("put", "get", "list", "delete")}


def commits(bench: Bench) -> Iterator[Row]:
    for _ in range(bench.rounds):
        for writers in (1, 32):
            with bench.eeva(bench.new_name()) as server:
                ours = server.bench("commit", pages=1024, depth=writers, duration=bench.seconds)
            if writers == 1:
                put_millis = bench.put_seconds() * 1e3
                yield "One committer, ms; a bare PUT", ours["p50_micros"] / 1e3, put_millis
            peer = asyncio.run(slate.commits_per_second(bench.new_name(), writers, bench.seconds))
            yield f"{writers} committing, a second; SlateDB", ours["calls_per_second"], peer


def loads(bench: Bench) -> Iterator[Row]:
    file = bench.random_file(LOADED_PAGES)
    for _ in range(bench.rounds):
        with bench.eeva(bench.new_name(), "--local-size=100MiB") as server:
            began = time.monotonic()
            command(server, "import", file, "--table=loaded")
            ours = file.stat().st_size / (time.monotonic() - began)
        name = bench.new_name()
        peer = asyncio.run(slate.loaded_bytes_per_second(name, LOADED_PAGES))
        yield "Bulk load, MB/s; SlateDB", ours / 1e6, peer / 1e6

        # With a pool and a cache this small, nearly every read goes to the remote.
        with bench.eeva(bench.new_name(), "--local-size=1MiB", "--pool-size=2MiB") as server:
            flags = {"pages": LOADED_PAGES, "depth": 64, "duration": bench.seconds, "warm_up": 0}
            ours = server.bench("read", **flags)["calls_per_second"]
        peer = asyncio.run(slate.cold_gets_per_second(name, LOADED_PAGES, 64, bench.seconds))
        yield "Cold reads, 64 in flight, a second; SlateDB", ours, peer


def starts(bench: Bench) -> Iterator[Row]:
    name, page = bench.new_name(), bench.folder / "page"
    with bench.eeva(name, "--local-size=100MiB") as server:
        command(server, "import", bench.random_file(1), "--table=page")
        for number in range(2 * bench.start_gibibytes):
            command(server, "import", bench.random_file(LOADED_PAGES), f"--table=t{number}")
    for _ in range(bench.rounds):
        # Each writer is killed, and this writer leaves a tail of about 200 log objects.
        with bench.eeva(name) as server:
            command(server, "compact")
            server.bench("commit", pages=16, duration=4, warm_up=0.5)
        began = time.monotonic()
        with bench.eeva(name) as server:
            command(server, "export", page, "--table=page")
            took = time.monotonic() - began
        page.unlink()
        work = f"Empty directory to a page of {bench.start_gibibytes} GiB, ms; a bare PUT"
        yield work, took * 1e3, bench.put_seconds() * 1e3


def cached(bench: Bench) -> Iterator[Row]:
    works = [("Hits", 16_384, "256MiB", 4, 32), ("Cached misses", LOADED_PAGES, "16MiB", 1, 64)]
    for (work, pages, pool, connections, depth), _ in itertools.product(works, range(bench.rounds)):
        flags = {"pages": pages, "connections": connections, "depth": depth}
        flags["duration"] = int(bench.seconds)
        with bench.eeva(bench.new_name(), f"--pool-size={pool}", is_pinned=True) as server:
            ours = server.bench("read", **flags)["pages_per_second"]
        with (
            tempfile.TemporaryDirectory(dir=bench.folder) as directory,
            rig.eeva(Path(directory), f"--pool-size={pool}") as server,
        ):
            peer = server.bench("read", **flags)["pages_per_second"]
        yield f"{work}, a second; no remote", ours, peer


def bill(bench: Bench) -> Iterator[Row]:
    """Prints the requests that a minute of each kind of work makes."""
    committing = ["bench", "commit", "--pages=1024", "--warm-up=0", "--duration=60"]
    works: list[tuple[str, list[str], list[str]]] = [
        ("Idle", [], []),
        ("One committer", [], committing),
        ("32 committers", [], [*committing, "--depth=32"]),
        ("TPC-C, 8 terminals", [], ["tpcc", "run", "--terminals=8", "--duration=60"]),
        (
            "TPC-C at 1 terminal, --remote-lag 1s",
            ["--remote-lag=1s"],
            ["tpcc", "run", "--terminals=1", "--duration=60"],
        ),
    ]
    for work, flags, words in works:
        with bench.eeva(bench.new_name(), *flags) as server:
            if "tpcc" in words:
                command(server, "tpcc", "load", "--warehouses=2")
            time.sleep(3)
            names = ["eeva_commits_total", "eeva_remote_stored_bytes"]
            before = requests(server) | {name: server.metric(name) for name in names}
            command(server, *words) if words else time.sleep(60)
            after = requests(server) | {name: server.metric(name) for name in names}
        print(f"{work}, in a minute:", {name: int(after[name] - before[name]) for name in after})
    yield from ()


SUITES: list[Callable[[Bench], Iterator[Row]]] = [commits, loads, starts, cached, bill]


def report(rows: list[Row]) -> None:
    for work in dict.fromkeys(row[0] for row in rows):
        ours = [figure for name, figure, _ in rows if name == work]
        peer = [figure for name, _, figure in rows if name == work]
        ratios = [a / b for a, b in zip(ours, peer, strict=True)]
        figures = [rig.spread(ours, 1), rig.spread(peer, 1), rig.spread(ratios)]
        print("|", " | ".join([work, *figures]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[suite.__name__ for suite in SUITES])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--start-gib", type=int, default=10)
    parser.add_argument("--dir", type=Path, default=rig.REPOSITORY / "target")
    arguments = parser.parse_args()
    for name in [name for name in os.environ if name.startswith(("AWS_", "EEVA_"))]:
        del os.environ[name]
    for suite in [
        suite for suite in SUITES if not arguments.only or suite.__name__ in arguments.only
    ]:
        with (
            rig.reporting_steal(),
            tempfile.TemporaryDirectory(dir=arguments.dir) as folder,
            seaweed.seaweedfs(Path(folder) / "seaweedfs") as direct,
            seaweed.delayed(direct, arguments.delay_ms / 1e3) as port,
        ):
            place = {"AWS_ENDPOINT": endpoint(port), "AWS_ALLOW_HTTP": "true"}
            os.environ.update(seaweed.KEYS | place | {"no_proxy": "127.0.0.1"})
            sizes = (arguments.seconds, arguments.rounds, arguments.start_gib)
            report(list(suite(Bench(Path(folder), port, *sizes))))


if __name__ == "__main__":
    main()
