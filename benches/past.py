#!/usr/bin/env python3
"""Measures going back in time: with a bucket, and with a local store's restore points.

Needs `cargo build --release`, SeaweedFS's `weed`, `pip install grpcio`, and 25 GB of disk.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import grpc
import rig
import seaweed

MAP_BYTES_PER_PAGE = 21
SNAPSHOTS = 10
# Random pages of the large table that are written between two of the snapshots.
CHURNS = (100, 1_000, 10_000)


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(tag: int, value: int | bytes) -> bytes:
    """One field of a Protocol Buffers message."""
    if isinstance(value, int):
        return varint(tag << 3) + varint(value)
    return varint(tag << 3 | 2) + varint(len(value)) + value


def call(channel: grpc.Channel, method: str, request: bytes) -> None:
    path = f"/eeva.v1.PageService/{method}"
    send: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(path)
    send(request)


def resident_bytes(pid: int) -> int:
    time.sleep(5)
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def load(server: rig.Eeva, table: str, size: int) -> int:
    """Imports random bytes, and returns the table's id."""
    with subprocess.Popen(
        ["head", "-c", str(size), "/dev/urandom"], stdout=subprocess.PIPE
    ) as head:
        command = rig.pinned(None, server.command("import", "-", f"--table={table}"))
        subprocess.run(command, stdin=head.stdout, stdout=subprocess.DEVNULL, check=True)
    return int(server.run("history", f"--table={table}")["events"][-1]["table"])


def churn(server: rig.Eeva, table: int, pages: int, count: int) -> int:
    """Overwrites random pages, and returns the version after that."""
    with grpc.insecure_channel(server.address) as channel:
        for _ in range(count // 100):
            numbers = (int.from_bytes(os.urandom(8), "little") % pages for _ in range(100))
            data = field(3, os.urandom(rig.PAGE_BYTES))
            writes = (field(1, field(1, table) + field(2, number) + data) for number in numbers)
            call(channel, "Commit", b"".join(writes))
    return int(server.run("history")["version"])


def undrop(server: rig.Eeva, table: str, rounds: int) -> None:
    times, uploads = [], []
    for _ in range(rounds):
        rig.output_of(None, *server.command("drop", f"--table={table}"))
        before = server.run("history", f"--table={table}")["events"][-1]["at_version"]
        time.sleep(5)
        sent = 'eeva_remote_bytes_total{kind="put"}'
        sent_before, began = server.metric(sent), time.monotonic()
        fork = ["fork", f"--table={table}", f"--as={table}", f"--at-version={before}"]
        rig.output_of(None, *server.command(*fork))
        times.append(time.monotonic() - began)
        uploads.append((server.metric(sent) - sent_before) / 1e6)
        time.sleep(5)
    print(f"{table} is back in {rig.spread(times)} s, with {rig.spread(uploads)} MB uploaded")


def bucket(folder: Path, options: argparse.Namespace) -> None:
    pages = (options.gibibytes << 30) // rig.PAGE_BYTES
    with (
        seaweed.seaweedfs(folder / "seaweedfs") as direct,
        seaweed.delayed(direct, options.delay_ms / 1e3) as port,
    ):
        os.environ.update(seaweed.KEYS | {"no_proxy": "127.0.0.1"})
        remote = [f"--remote=s3://{seaweed.BUCKET}/past", f"--s3-endpoint=http://127.0.0.1:{port}"]
        flags = [*remote, "--local-size=1GiB", "--warm-restart=off"]
        with rig.eeva(folder / "writer", *flags, is_pinned=False) as server:
            large = load(server, "large", pages * rig.PAGE_BYTES)
            load(server, "small", 16 << 10)
            for count in CHURNS:
                versions = [churn(server, large, pages, count) for _ in range(SNAPSHOTS)]
                # A new replica has no freed memory that the snapshots could reuse unseen.
                directory = folder / f"replica-{count}"
                with (
                    rig.eeva(directory, *flags, "--follow", is_pinned=False) as replica,
                    grpc.insecure_channel(replica.address) as channel,
                ):
                    before, times = resident_bytes(replica.pid), []
                    for version in versions:
                        began = time.monotonic()
                        call(channel, "OpenSnapshot", field(4, field(1, version)))
                        times.append(time.monotonic() - began)
                    growth = resident_bytes(replica.pid) - before
                print(
                    f"{SNAPSHOTS} snapshots, {count} writes apart: each opens in "
                    f"{rig.spread(times)} s, and all take {growth / 1e6:.0f} MB, or "
                    f"{growth / (pages * MAP_BYTES_PER_PAGE):.2f} times the map",
                    flush=True,
                )
            for table in ("small", "large"):
                undrop(server, table, options.rounds)


def tpcc_rate(server: rig.Eeva, seconds: float) -> float:
    report = server.run("tpcc", "run", f"--duration={seconds}s", "--terminals=4", "--warm-up=1s")
    return float(report["transactions_per_second"])


def rate(folder: Path, options: argparse.Namespace) -> None:
    with (
        rig.eeva(folder / "plain", is_pinned=False) as plain,
        rig.eeva(folder / "retaining", "--retain=1h", is_pinned=False) as retaining,
    ):
        ratios = []
        for server in (plain, retaining):
            server.run("tpcc", "load", "--warehouses=4")
        for number in range(2 * options.rounds):
            order = (plain, retaining) if number % 2 else (retaining, plain)
            rates = {server.pid: tpcc_rate(server, options.seconds) for server in order}
            ratios.append(rates[retaining.pid] / rates[plain.pid])
        history = retaining.run("history")
        print(
            f"TPC-C with --retain 1h: {rig.spread(ratios)} of the rate, ending with "
            f"{len(history['restore_points'])} restore points in "
            f"{history['retained_bytes'] >> 20} MiB"
        )
        retaining.run("tpcc", "check")


def budget(folder: Path, options: argparse.Namespace) -> None:
    def overhead(name: str, *flags: str) -> float:
        """The MiB of the data file, which never shrinks by itself, beyond the tables."""
        with rig.eeva(folder / name, *flags, is_pinned=False) as server:
            server.run("tpcc", "load", "--warehouses=4")
            tpcc_rate(server, 6 * options.seconds)
            live = server.metric("eeva_table_pages") * rig.PAGE_BYTES
            return (server.metric("eeva_data_file_bytes") - live) / 2**20

    plain = overhead("plain")
    retaining = overhead("retaining", "--retain=1h", "--retain-size=512MiB")
    print(
        f"After TPC-C, the data file has {plain:.0f} MiB beside the tables, and {retaining:.0f} "
        "MiB with 512 MiB for restore points"
    )


def main() -> None:
    suites = {suite.__name__: suite for suite in (bucket, rate, budget)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=suites, default=suites)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--delay-ms", type=float, default=20)
    parser.add_argument("--gibibytes", type=int, default=10)
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith(("AWS_", "EEVA_"))]:
        del os.environ[name]
    for name in options.only:
        # Not in /tmp, which may be in memory.
        with (
            rig.reporting_steal(),
            tempfile.TemporaryDirectory(dir=rig.REPOSITORY / "target") as folder,
        ):
            suites[name](Path(folder), options)


if __name__ == "__main__":
    main()
