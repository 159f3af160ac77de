#!/usr/bin/env python3
"""Runs outside test suites and other databases on a volume. It needs root, for pjdfstest.

cargo build --release
cargo install pjdfstest fsx && pip install duckdb rocksdict lmdb
apt-get source postgresql-15      # of the installed version; then, in its folder:
./configure && make -C src/backend generated-headers && make -C src/test/regress
benches/volume_suites.py --postgres-source FOLDER [regress] [pjdfstest] [fsx] [engines]
"""

import argparse
import importlib
import math
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import postgres
from mounts import Server, mounted, serving

ROWS = 200_000
PJDFSTEST_SETTINGS = """
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"], ["bin", "bin"]]
[settings]
naptime = 0.02
"""
# fsx never unmaps what it reads, so a longer run would reach the kernel's limit on mappings.
FSX_RUN = 200_000
FSX_SETTINGS = """
flen = 4194304
[opsize]
# fsx takes the EINVAL of an empty fallocate for a failure.
min = 1
max = 65536
[weights]
close_open = 1
invalidate = 1
truncate = 1
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
"""


def regress(server: Server, folder: Path, args: argparse.Namespace) -> None:
    suite = args.postgres_source.resolve() / "src/test/regress"
    with (
        mounted([server], "regress", folder / "regress", "--allow-other"),
        postgres.running(folder / "regress/data") as database,
    ):
        paths = [f"--inputdir={suite}", f"--dlpath={suite}", f"--bindir={postgres.programs()}"]
        report = database.run(suite / "pg_regress", *paths, f"--schedule={suite}/parallel_schedule")
        print(*(line for line in report.splitlines() if "passed" in line))


def pjdfstest(server: Server, folder: Path, _: argparse.Namespace) -> None:
    """The tests that remount run by themselves, since another test leaves an unlinked file open."""
    (folder / "other").mkdir()
    # FUSE's mount helper would take a remount for a new mount.
    (folder / "mount").write_text(f'#!/bin/sh\nexec {shutil.which("mount")} --internal-only "$@"\n')
    (folder / "mount").chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    paths = ["-p", str(folder / "pjdfstest"), "-s", str(folder / "other")]
    with mounted([server], "pjdfstest", folder / "pjdfstest", "--allow-other"):
        for allow_remount, patterns in (("false", []), ("true", ["erofs"])):
            settings = f"{PJDFSTEST_SETTINGS}allow_remount = {allow_remount}\n"
            (folder / "pjdfstest.toml").write_text(settings)
            command = ["pjdfstest", "-c", "pjdfstest.toml", *paths, *patterns]
            subprocess.run(command, cwd=folder, env=environment, check=True)


def fsx(server: Server, folder: Path, args: argparse.Namespace) -> None:
    (folder / "fsx.toml").write_text(FSX_SETTINGS)
    with mounted([server], "fsx", folder / "fsx"):
        for seed in range(math.ceil(args.operations / FSX_RUN)):
            command = ["fsx", "-f", "fsx.toml", "-N", str(FSX_RUN), "-S", str(seed), "fsx/file"]
            subprocess.run(command, cwd=folder, check=True)


def value_of(key: int) -> bytes:
    return b"%d " % key * 20


def use_duckdb(path: Path, writes: bool) -> bool:
    with importlib.import_module("duckdb").connect(str(path)) as database:
        if writes:
            database.sql(f"CREATE TABLE t AS SELECT range AS key FROM range({ROWS})")
        return bool(database.sql("SELECT sum(key) FROM t").fetchall() == [(sum(range(ROWS)),)])


def use_rocksdb(path: Path, writes: bool) -> bool:
    database = importlib.import_module("rocksdict").Rdict(str(path))
    if writes:
        for key in range(ROWS):
            database[key] = value_of(key)
        database.compact_range(None, None)
    is_right = all(database[key] == value_of(key) for key in range(ROWS))
    database.close()
    return is_right


def use_lmdb(path: Path, writes: bool) -> bool:
    lmdb = importlib.import_module("lmdb")
    with lmdb.open(str(path), map_size=1 << 34, writemap=True) as database:
        if writes:
            with database.begin(write=True) as transaction:
                for key in range(ROWS):
                    transaction.put(b"%d" % key, value_of(key))
        with database.begin() as transaction:
            return all(transaction.get(b"%d" % key) == value_of(key) for key in range(ROWS))


def engines(server: Server, folder: Path, _: argparse.Namespace) -> None:
    """Each engine writes, the mount is killed, and the engine reads on a new mount."""
    for name, use in {"DuckDB": use_duckdb, "RocksDB": use_rocksdb, "LMDB": use_lmdb}.items():
        for writes in (True, False):
            with mounted([server], "engines", folder / "engines") as mount:
                if not use(folder / "engines" / name, writes):
                    raise SystemExit(f"{name} has wrong data")
                mount.kill()
        print(f"{name} has its {ROWS} rows after a remount")


def main() -> None:
    suites: dict[str, Callable[[Server, Path, argparse.Namespace], None]] = {
        suite.__name__: suite for suite in (regress, pjdfstest, fsx, engines)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--postgres-source", type=Path, default=Path())
    parser.add_argument("--operations", type=int, default=1_000_000, help="of fsx")
    parser.add_argument("--build", type=Path, default=Path(__file__).parents[1] / "target/release")
    args = parser.parse_args()
    with (
        postgres.scratch_folder() as folder,
        serving(args.build.resolve() / "eeva", folder / "store") as server,
    ):
        for name in args.suites:
            suites[name](server, folder, args)


if __name__ == "__main__":
    main()
