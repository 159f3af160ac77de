#!/usr/bin/env python3
"""Measures what the policy and background work cost, and what grows with the store.

Needs `cargo build --release` and two cores; `size` needs fio, 25 GiB of disk and 3 GiB of memory.
"""

import argparse
import contextlib
import itertools
import json
import os
import shutil
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import rig

MIB = 1 << 20
HOT = {"pages": 16_384, "warm_up": 0.3}


def peak_mib(server: rig.Eeva) -> float:
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def policies(folder: Path, rounds: int) -> None:
    names = ["opengauss", "eeva-seq", "eeva-adaptive"]
    load = {"connections": 4, "depth": 32, **HOT}
    alone, together = [], []
    for number in range(rounds):
        # New servers each time, because a server's memory layout is worth a few percent.
        with contextlib.ExitStack() as stack:
            servers = {
                name: stack.enter_context(rig.eeva(folder / name, f"--policy={name}"))
                for name in names[:: 1 if number % 2 else -1]
            }
            reports = {
                name: instance.bench("read", duration=1.5, **load)
                for name, instance in servers.items()
            }
            alone.append({name: report["pages_per_second"] for name, report in reports.items()})
            for server in servers.values():
                command = server.bench_command("read", duration=60, **load)
                stack.enter_context(rig.measuring(rig.pinned(rig.CLIENT_CORE, command)))
            together.append(hits_per_cpu_second(servers))
        for name in names:
            shutil.rmtree(folder / name)
    for what, figures in [("Hit throughput", alone), ("Hits per processor second", together)]:
        for base, name in itertools.pairwise(names):
            ratios = [rates[name] / rates[base] for rates in figures]
            print(f"{what}, {name} over {base}: {rig.spread(ratios, 3)}")


def hits_per_cpu_second(servers: dict[str, rig.Eeva]) -> dict[str, float]:
    """Loads all the servers at once on one core, so that the machine's noise affects all."""

    def sample() -> list[tuple[float, float]]:
        return [
            (instance.metric("eeva_page_hits_total"), rig.cpu_seconds(instance.pid))
            for instance in servers.values()
        ]

    before = sample()
    time.sleep(3)
    changes = zip(servers, before, sample(), strict=True)
    return {name: (more - hits) / (later - cpu) for name, (hits, cpu), (more, later) in changes}


def checkpoints(folder: Path, rounds: int) -> None:
    quiet, busy = [], []
    with rig.eeva(folder / "store") as server:
        for _ in range(rounds):
            quiet.append(server.bench("read", duration=2, **HOT)["p99_micros"])
            report = server.bench("read", duration=3, during_checkpoints=True, **HOT)
            busy.append(report["p99_micros"] / quiet[-1])
    print(f"Quiet read p99, microseconds: {rig.spread(quiet, 0)}")
    print(f"Read p99 during a checkpoint, over the quiet one: {rig.spread(busy)}")


def sync_io(folder: Path, rounds: int) -> None:
    """Times checkpoints of pages that were committed in random order, and so lie in short runs."""

    def seconds_a_page(server: rig.Eeva) -> float:
        load = server.bench_command("commit", batch=16, duration=4, **HOT)
        with rig.measuring(rig.pinned(rig.CLIENT_CORE, load)) as client:
            before = [server.metric(name) for name in figures]
            client.wait()
        seconds, pages = (
            server.metric(figure) - then for figure, then in zip(figures, before, strict=True)
        )
        return seconds / pages

    figures = ["eeva_checkpoint_duration_seconds_sum", "eeva_page_writes_total"]
    roomy = ["--pool-size=1GiB"]
    with (
        rig.eeva(folder / "uring", "--io=uring", *roomy) as uring,
        rig.eeva(folder / "sync", "--io=sync", *roomy) as sync,
    ):
        ratios = []
        for number in range(rounds):
            order = [sync, uring] if number % 2 else [uring, sync]
            seconds = {server.pid: seconds_a_page(server) for server in order}
            ratios.append(seconds[sync.pid] / seconds[uring.pid])
    print(f"A checkpoint's time, --io sync over io_uring: {rig.spread(ratios)}")


def scans(folder: Path, rounds: int) -> None:
    for where, is_pinned in [("one core", True), ("two cores, which its clients share", False)]:
        print(f"A server on {where}:")
        with rig.eeva(folder / where, is_pinned=is_pinned) as server:
            scan_beside_gets(server, rounds)


def scan_beside_gets(server: rig.Eeva, rounds: int) -> None:
    speeds, latencies, gets = [], [], []
    # So few pages that the scan cannot evict them, and these reads are hits.
    few = {"pages": 16, "warm_up": 0.3, "duration": 2}

    def scan_rate() -> float:
        reads, started = server.metric("eeva_page_reads_total"), time.monotonic()
        time.sleep(1.5)
        return (server.metric("eeva_page_reads_total") - reads) / (time.monotonic() - started)

    # The scanning client must not be what delays the reading one on their shared core.
    scan = ["chrt", "--idle", "0", *server.bench_command("scan", pages=131_072, duration=600)]
    read = rig.pinned(server.client_core, server.bench_command("read", **few))
    with rig.measuring(rig.pinned(server.client_core, scan)) as scanner:
        for _ in range(rounds):
            alone = scan_rate()
            with rig.measuring(read) as reader:
                speeds.append(scan_rate() / alone)
                beside = json.loads(reader.communicate()[0])
            scanner.send_signal(signal.SIGSTOP)
            quiet = server.bench("read", **few)
            scanner.send_signal(signal.SIGCONT)
            latencies.append(beside["p99_micros"] / quiet["p99_micros"])
            gets.append(beside["pages_per_second"] / quiet["pages_per_second"])
    print(f"  A cold scan beside one get at a time, over its speed alone: {rig.spread(speeds)}")
    print(f"  Those gets' p99, over the quiet one: {rig.spread(latencies)}")
    print(f"  Their rate, over the quiet one: {rig.spread(gets)}")


def log(folder: Path, _rounds: int) -> None:
    with rig.eeva(folder / "store") as server:
        server.run("tpcc", "load", "--warehouses=4")
        writes = [f'eeva_page_{kind}_total{{access="write"}}' for kind in ("hits", "misses")]
        before = [server.metric(name) for name in ("eeva_log_written_bytes_total", *writes)]
        count = server.run("tpcc", "run", "--warm-up=0s", "--duration=20s")["transactions"]
        after = [server.metric(name) for name in ("eeva_log_written_bytes_total", *writes)]
    written, hits, misses = (now - then for now, then in zip(after, before, strict=True))
    whole = (hits + misses) * rig.PAGE_BYTES
    print(f"A TPC-C transaction writes {whole / count:,.0f} bytes of pages")
    print(f"It takes {written / count:,.0f} bytes of the log")


def idle(folder: Path, _rounds: int) -> None:
    with rig.eeva(folder / "store") as server:
        server.bench("commit", duration=0.5, **HOT)
        before = rig.cpu_seconds(server.pid)
        time.sleep(5)
        print(f"Idle: {(rig.cpu_seconds(server.pid) - before) / 5:.3%} of a core")


def size(folder: Path, _rounds: int) -> None:
    for gib, pool_mib in [(2, 200), (20, 2000)]:
        store, pool = folder / str(gib), f"--pool-size={pool_mib}MiB"
        pages = gib * 1024 * MIB // rig.PAGE_BYTES
        with rig.eeva(store, pool) as server:
            load = server.bench_command("read", pages=pages, depth=64, warm_up=5, duration=60)
            # Killing the client and then the server leaves the table, and a crashed store.
            with rig.measuring(rig.pinned(rig.CLIENT_CORE, load)):
                reads = [server.metric("eeva_read_duration_seconds_count")]
                started, cpu = time.monotonic(), rig.cpu_seconds(server.pid)
                time.sleep(5)
                reads.append(server.metric("eeva_read_duration_seconds_count"))
                rate = (reads[1] - reads[0]) / (time.monotonic() - started)
                micros = 1e6 * (rig.cpu_seconds(server.pid) - cpu) / (reads[1] - reads[0])
        # A larger file may be slower for reasons of the device's own.
        file = [f"--filename={store / 'eeva.data'}", f"--size={gib}G", "--readonly", "--direct=1"]
        random = ["--ioengine=io_uring", "--rw=randread", "--bs=8k", "--iodepth=64"]
        device = rig.fio_pages_per_second(rig.SERVER_CORE, 5, *file, *random)
        started = time.monotonic()
        with rig.eeva(store, pool) as server:
            restart, memory = time.monotonic() - started, peak_mib(server)
        print(f"{gib} GiB: {rate:,.0f} reads/s, and {device:,.0f} for fio on the same file")
        print(f"  {micros:.1f} microseconds of the server's core for each read")
        print(f"  restart in {restart:.2f} s, with {memory:.0f} MiB before any frame is used")


def space(folder: Path, _rounds: int) -> None:
    pages = 65_536
    with rig.eeva(folder / "store") as server:
        load = server.bench_command("commit", pages=pages, depth=8, batch=16, duration=25)
        report = json.loads(rig.output_of(rig.CLIENT_CORE, *load))
        written, live = 25 * report["bytes_per_second"] / MIB, pages * rig.PAGE_BYTES / MIB
        file, log = (server.metric(f"eeva_{name}_bytes") / MIB for name in ("data_file", "log"))
        print(f"{written:,.0f} MiB over {live:.0f} MiB: data file {file:.0f}, log {log:.0f} MiB")
        with rig.measuring(rig.pinned(rig.CLIENT_CORE, load)):
            time.sleep(1)
    started = time.monotonic()
    with rig.eeva(folder / "store"):
        print(f"Restart after a kill under that load: {time.monotonic() - started:.2f} s")


def random_file(path: Path, mib: int) -> Path:
    with path.open("wb") as file:
        file.writelines(os.urandom(MIB) for _ in range(mib))
        os.fsync(file.fileno())
    return path


def transfer(folder: Path, _rounds: int) -> None:
    with rig.eeva(folder / "store", "--pool-size=64MiB") as server:
        server.run("import", "--table=copy", random_file(folder / "in", 1024))
        server.run("export", "--table=copy", folder / "out")
        print(f"Importing and exporting 1 GiB, the server peaks at {peak_mib(server):.0f} MiB")


def compaction(folder: Path, _rounds: int) -> None:
    """The database lies behind a dropped table, so that all of its pages have to move."""
    tpcc = ["tpcc", "run", "--warm-up=2s", "--duration=30s"]

    def slowest_millis(latencies: list[dict[str, float]]) -> float:
        return max(latency["max_micros"] for latency in latencies) / 1000

    def compact(when: str) -> None:
        started, report = time.monotonic(), server.run("compact")
        before, after = (report[f"bytes_{when}"] / MIB for when in ("before", "after"))
        print(f"{when}: {before:,.0f} to {after:,.0f} MiB in {time.monotonic() - started:.1f} s")

    with rig.eeva(folder / "store", is_pinned=False) as server:
        server.run("import", "--table=ballast", random_file(folder / "ballast", 2048))
        server.run("tpcc", "load", "--warehouses=12")
        alone = slowest_millis(server.run(*tpcc)["latency"])
        server.run("drop", "--table=ballast")
        with ThreadPoolExecutor() as threads:
            running = threads.submit(server.run, *tpcc)
            time.sleep(3)
            compact("A compaction beside TPC-C")
            beside = slowest_millis(running.result()["latency"])
        print(f"  The slowest transaction: {beside:.0f} ms, and {alone:.0f} ms without it")
        compact("Another when idle")
        pages = server.run("tpcc", "check")["pages"]
        print(f"  The database has {pages * rig.PAGE_BYTES / MIB:,.0f} MiB of pages")


def main() -> None:
    every = (policies, checkpoints, sync_io, scans, log, idle, size, space, transfer, compaction)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="run one part")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--dir", default=rig.REPOSITORY / "target", help="a folder on the disk")
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        with tempfile.TemporaryDirectory(dir=args.dir) as folder, rig.reporting_steal():
            parts[name](Path(folder), args.rounds)


if __name__ == "__main__":
    main()
