#!/usr/bin/env python3
"""Measures eeva beside a bare server, Redis, fio and qemu-nbd, in turns, and prints the ratios.

Needs `cargo build --release --bins --examples`, two cores, and Debian's redis-server, fio and
qemu-utils.
"""

import argparse
import contextlib
import csv
import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import rig

MEMORY_PAGES = 32_768
DISK_PAGES = 131_072

BARE = Path(rig.EEVA).parent / "examples" / "bare"

Measure = Callable[[], rig.Speed]


@dataclass
class Comparison:
    work: str
    ours: Measure
    peers: dict[str, Measure]


@contextlib.contextmanager
def redis(folder: Path, *settings: str) -> Iterator[int]:
    port = rig.free_port()
    common = ["--bind", "127.0.0.1", "--port", port, "--dir", folder, "--save", ""]
    with rig.running(["redis-server", *common, "--logfile", "redis.log", *settings]):
        rig.wait_for_port(port)
        yield port


def redis_rate(port: int, test: str, connections: int, depth: int, requests: int) -> float:
    load = ["-t", test, "-c", connections, "-P", depth, "-n", max(requests, 1000)]
    keys = ["-r", MEMORY_PAGES, "-d", rig.PAGE_BYTES]
    command = ["redis-benchmark", "-h", "127.0.0.1", "-p", port, "--csv", *load, *keys]
    return float(next(csv.DictReader(rig.output_of(rig.CLIENT_CORE, *command).splitlines()))["rps"])


def redis_for(seconds: float, port: int, test: str, connections: int, depth: int) -> Measure:
    """redis-benchmark counts requests, not time, so a short run finds the count and warms up."""
    rate = redis_rate(port, test, connections, depth, 2000 * depth)
    return lambda: rig.Speed(redis_rate(port, test, connections, depth, int(rate * seconds)))


def bare(work: str, file: Path, seconds: float) -> Measure:
    def measure() -> rig.Speed:
        with rig.running([BARE, "serve", work, file]) as server:
            assert server.stdout is not None
            address = server.stdout.readline().strip()
            return rig.speed_of([BARE, "load", work, address, seconds], server.pid, seconds)

    return measure


def fio(core: int, seconds: float, *flags: str) -> Measure:
    return lambda: rig.Speed(rig.fio_pages_per_second(core, seconds, *flags))


def fill(path: Path) -> list[str]:
    """Writes a file, and returns the flags with which fio uses it."""
    file = [f"--filename={path}", f"--size={DISK_PAGES * rig.PAGE_BYTES}", "--direct=1"]
    writing = ["--name=fill", "--rw=write", "--bs=1M", "--end_fsync=1"]
    rig.output_of(rig.SERVER_CORE, "fio", *writing, *file)
    return file


def hits(folder: Path, seconds: float) -> Iterator[Comparison]:
    with rig.eeva(folder / "store", "--pool-size=320MiB") as server, redis(folder) as port:
        # Twelve random writes per key leave almost none unset.
        redis_rate(port, "set", 4, 32, 12 * MEMORY_PAGES)
        for work, connections, depth in [("Hits, 4 x 32 in flight", 4, 32), ("One hit", 1, 1)]:
            ours = our_rate(server, "read", MEMORY_PAGES, connections, depth, seconds)
            peers = {"Bare server": bare("hit", folder, seconds)} if depth > 1 else {}
            peers["Redis GET"] = redis_for(seconds, port, "get", connections, depth)
            yield Comparison(work, ours, peers)


def disk(folder: Path, seconds: float) -> Iterator[Comparison]:
    image, port = folder / "image", rig.free_port()
    direct = [*fill(image), "--ioengine=io_uring"]
    nbd = ["--ioengine=nbd", f"--uri=nbd://127.0.0.1:{port}"]
    random = ["--rw=randread", "--bs=8k", "--iodepth=64"]
    sequential = ["--rw=read", "--bs=1M", "--iodepth=8"]
    export = ["--bind=127.0.0.1", f"--port={port}", "--persistent", "--format=raw", image]
    with (
        rig.eeva(folder / "store", "--pool-size=64MiB") as server,
        rig.running(["qemu-nbd", "--cache=none", "--aio=io_uring", *export]),
    ):
        rig.wait_for_port(port)
        peers = {
            "Bare server": bare("miss", image, seconds),
            "fio random read": fio(rig.SERVER_CORE, seconds, *direct, *random),
            "qemu-nbd": fio(rig.CLIENT_CORE, seconds, *nbd, *random),
        }
        misses = our_rate(server, "read", DISK_PAGES, 1, 64, seconds)
        yield Comparison("Misses, 64 in flight", misses, peers)
        scan = our_rate(server, "scan", DISK_PAGES, 1, 1, seconds)
        peers = {"fio sequential read": fio(rig.SERVER_CORE, seconds, *direct, *sequential)}
        yield Comparison("Cold scan", scan, peers)


def commits(folder: Path, seconds: float) -> Iterator[Comparison]:
    durable = ["--appendonly", "yes", "--appendfsync", "always"]
    fill(folder / "log")
    # Twice as long, so that a run spans checkpoints.
    seconds *= 2
    with rig.eeva(folder / "store") as server, redis(folder, *durable) as port:
        for work, clients in [("Synced commits, 32 clients", 32), ("The same, one client", 1)]:
            ours = our_rate(server, "commit", MEMORY_PAGES, clients, 1, seconds)
            peers = {"Bare server": bare("commit", folder / "log", seconds)} if clients > 1 else {}
            peers["Redis SET, appendfsync always"] = redis_for(seconds, port, "set", clients, 1)
            yield Comparison(work, ours, peers)


def our_rate(
    server: rig.Eeva, work: str, pages: int, connections: int, depth: int, seconds: float
) -> Measure:
    flags = {"pages": pages, "connections": connections, "depth": depth, "duration": seconds}
    return lambda: rig.speed_of(server.bench_command(work, **flags), server.pid, seconds)


def medians(speeds: list[rig.Speed]) -> str:
    """Formats the median speed and processor time as two cells of the table."""
    server = [speed.server_micros for speed in speeds if speed.server_micros is not None]
    client = [speed.client_micros for speed in speeds if speed.client_micros is not None]
    micros = " + ".join(f"{statistics.median(side):.1f}" for side in (server, client) if side)
    return f"{statistics.median(speed.pages for speed in speeds):,.0f} | {micros}"


def report(comparison: Comparison, rounds: int) -> None:
    sides = {"eeva": comparison.ours, **comparison.peers}
    speeds: dict[str, list[rig.Speed]] = {name: [] for name in sides}
    for number in range(rounds):
        for name in list(sides)[:: 1 if number % 2 else -1]:
            speeds[name].append(sides[name]())
    print(f"| {comparison.work} | eeva | {medians(speeds['eeva'])} | |")
    for peer in comparison.peers:
        pairs = zip(speeds["eeva"], speeds[peer], strict=True)
        ratios = [ours.pages / theirs.pages for ours, theirs in pairs]
        print(f"| | {peer} | {medians(speeds[peer])} | {rig.spread(ratios)} |", flush=True)


def main() -> None:
    groups = {"hits": hits, "disk": disk, "commits": commits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=groups, help="run one group")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--dir", default=rig.REPOSITORY / "target", help="a folder on the disk")
    args = parser.parse_args()
    print("| Work | Server | Pages/s | µs a page: server + client | eeva over it: median (range) |")
    print("|---|---|--:|--:|--:|")
    for name in [args.only] if args.only else groups:
        with tempfile.TemporaryDirectory(dir=args.dir) as folder, rig.reporting_steal():
            for comparison in groups[name](Path(folder), args.seconds):
                report(comparison, args.rounds)


if __name__ == "__main__":
    main()
