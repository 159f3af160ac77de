#!/usr/bin/env python3
"""Measures PostgreSQL on a volume beside the same disk's own file system, and a volume of many files.

    cargo build --release
    benches/volume_speed.py [cached] [large] [bucket] [files] [sequential]

It needs FUSE and PostgreSQL, and `bucket` needs SeaweedFS's `weed`. Nothing is pinned to a core.
"""

import argparse
import contextlib
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import postgres
import seaweed
from mounts import Server, mounted, serving
from rig import reporting_steal, spread

WORKLOADS = {"read-write": "tpcb-like", "select-only": "select-only"}
MIB = 1 << 20


@contextlib.contextmanager
def loaded(data: Path, scale: int, *settings: str) -> Iterator[postgres.Postgres]:
    with postgres.running(data, *settings) as database:
        database.run("pgbench", "--initialize", "--quiet", f"--scale={scale}")
        database.query("CHECKPOINT")
        yield database


def rate(database: postgres.Postgres, workload: str, clients: int, seconds: int) -> float:
    flags = [f"--builtin={WORKLOADS[workload]}", f"-c{clients}", "-j2", f"-T{seconds}"]
    return postgres.figure_in(database.run("pgbench", "--no-vacuum", *flags), "tps")


def compare(native: postgres.Postgres, volume: postgres.Postgres, args: argparse.Namespace) -> None:
    for workload in WORKLOADS:
        rounds = [
            [rate(database, workload, 4, args.seconds) for database in (native, volume)]
            for _ in range(args.rounds)
        ]
        ratios = spread([ours / theirs for theirs, ours in rounds])
        theirs, ours = (spread(rates, 0) for rates in zip(*rounds, strict=True))
        print(f"  {workload}: {ratios} of native; {ours} a second against {theirs}")


def seconds_of(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def report_forks(server: Server, volume: str) -> None:
    command = ["volume", "fork", volume, "--as=fork", "--replace"]
    times = [1000 * seconds_of(lambda: server.run(*command)) for _ in range(5)]
    print(f"  a fork of {server.run(*command)['bytes'] / MIB:,.0f} MiB: {spread(times, 0)} ms")


def report_forks_under_load(server: Server, database: postgres.Postgres) -> None:
    with database.spawn("pgbench", "--no-vacuum", "-c4", "-T3") as load:
        time.sleep(1)
        report_forks(server, "postgres")
        load.communicate()


def cached(eeva: Path, folder: Path, args: argparse.Namespace) -> None:
    """Scale 10, with every default."""
    with (
        serving(eeva, folder / "store") as server,
        mounted([server], "postgres", folder / "volume", *postgres.MOUNT_FLAGS),
        loaded(folder / "native", 10) as native,
        loaded(folder / "volume/data", 10) as volume,
    ):
        compare(native, volume, args)
        report_forks_under_load(server, volume)


@contextlib.contextmanager
def evicting(*databases: postgres.Postgres) -> Iterator[None]:
    """Keeps dropping the accounts from the kernel's cache, as a machine short of memory would."""
    query = "SELECT pg_relation_filepath(oid) FROM pg_class WHERE relname ~ '^pgbench_accounts'"
    paths = [each.data / path for each in databases for path in each.query(query).split()]
    files = [
        os.open(file, os.O_RDONLY) for path in paths for file in path.parent.glob(path.name + "*")
    ]
    stopped = threading.Event()

    def evict() -> None:
        while not stopped.wait(0.5):
            for file in files:
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)

    thread = threading.Thread(target=evict)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
        for file in files:
            os.close(file)


def large(eeva: Path, folder: Path, args: argparse.Namespace) -> None:
    """Scale 100, which is 1,500 MiB, with 150 MiB each for the pool and for PostgreSQL's buffers."""
    with (
        serving(eeva, folder / "store", "--pool-size=150MiB") as server,
        mounted([server], "postgres", folder / "volume", *postgres.MOUNT_FLAGS),
        loaded(folder / "native", 100, "shared_buffers=150MB") as native,
        loaded(folder / "volume/data", 100, "shared_buffers=150MB") as volume,
    ):
        with evicting(native, volume):
            compare(native, volume, args)
        report_forks_under_load(server, volume)


def bucket(eeva: Path, folder: Path, args: argparse.Namespace) -> None:
    """Scale 10, with the store in a bucket that is 20 ms away."""
    with seaweed.seaweedfs(folder / "s3") as near, seaweed.delayed(near, 0.02) as port:
        for name, flags in {"synced": [], "lagging": ["--remote-lag=1s"]}.items():
            remote = [
                f"--remote=s3://{seaweed.BUCKET}/{name}",
                f"--s3-endpoint=http://127.0.0.1:{port}",
            ]
            with (
                serving(eeva, folder / f"store-{name}", *remote, *flags) as server,
                mounted([server], "postgres", folder / name, *postgres.MOUNT_FLAGS),
                loaded(folder / name / "data", 10) as database,
            ):
                loads = [
                    ("read-write", 1),
                    ("read-write", 4),
                    ("read-write", 16),
                    ("select-only", 4),
                ]
                for workload, clients in loads:
                    rates = [rate(database, workload, clients, args.seconds) for _ in range(3)]
                    print(f"  {name}, {workload}, {clients} clients: {spread(rates, 0)} a second")
                report_forks_under_load(server, database)


def files(eeva: Path, folder: Path, args: argparse.Namespace) -> None:
    """Files of a few bytes: half in one directory, and the rest in directories of 100."""
    root = folder / "volume"

    def path_of(number: int) -> Path:
        return (
            root / ("large" if number < args.files // 2 else str(number // 100)) / f"file-{number}"
        )

    def create() -> None:
        for number in range(args.files):
            if number % 100 == 0:
                path_of(number).parent.mkdir(exist_ok=True)
            path_of(number).write_text(str(number))
        subprocess.run(["sync", root], check=True)

    with serving(eeva, folder / "store") as server:
        with mounted([server], "files", root) as mount:
            print(f"  creating {args.files:,} files: {seconds_of(create):.1f} s")
            print(f"  that mount's peak memory: {mount.peak_memory_bytes() / MIB:.0f} MiB")
            report_forks(server, "files")
        server.stop()
        server.start()
        began = time.monotonic()
        with mounted([server], "fork", root) as mount:
            print(f"  mounting the fork on a restarted server: {time.monotonic() - began:.2f} s")
            print(
                f"  listing the large directory: {seconds_of(lambda: os.listdir(root / 'large')):.2f} s"
            )
            assert sum(len(names) for _, _, names in os.walk(root)) == args.files
            assert all(path_of(n).read_text() == str(n) for n in range(0, args.files, 97))
            print(f"  this mount's peak memory: {mount.peak_memory_bytes() / MIB:.0f} MiB")


def sequential(eeva: Path, folder: Path, _: argparse.Namespace) -> None:
    """A file of 1 GiB, written and synced, and then read from outside the kernel's cache."""
    block = os.urandom(MIB)

    def mib_per_second(path: Path) -> tuple[float, float]:
        with path.open("w+b", buffering=0) as file:
            began = time.monotonic()
            file.writelines([block] * 1024)
            os.fsync(file)
            writing = time.monotonic() - began
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            file.seek(0)
            reading = seconds_of(lambda: all(file.read(MIB) for _ in range(1024)))
        path.unlink()
        return 1024 / writing, 1024 / reading

    with serving(eeva, folder / "store") as server, mounted([server], "big", folder / "volume"):
        rounds = [
            (*mib_per_second(folder / "file"), *mib_per_second(folder / "volume/file"))
            for _ in range(5)
        ]
        labels = ["native write", "native read", "volume write", "volume read"]
        for label, rates in zip(labels, zip(*rounds, strict=True), strict=True):
            print(f"  {label}: {spread(rates, 0)} MiB a second")
        stats = server.run("stats")
        scans = stats["scan_hits"] + stats["scan_misses"]
        print(f"  tagged as scans: {scans / (scans + stats['get_hits'] + stats['get_misses']):.1%}")


def main() -> None:
    cases = {case.__name__: case for case in (cached, large, bucket, files, sequential)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--seconds", type=int, default=5)
    parser.add_argument("--files", type=int, default=200_000)
    parser.add_argument("--build", type=Path, default=Path(__file__).parents[1] / "target/release")
    args = parser.parse_args()
    for name in args.cases:
        print(f"{name}: {cases[name].__doc__}", flush=True)
        with postgres.scratch_folder() as folder, reporting_steal():
            cases[name](args.build.resolve() / "eeva", folder, args)


if __name__ == "__main__":
    main()
