#!/usr/bin/env python3
"""pgbench runs on a volume through seeded kills of the mount or the server, and through failovers.

    cargo build --release
    benches/volume_chaos.py --kills 50 --failovers 10

It needs FUSE, PostgreSQL and SeaweedFS's `weed`. After each fault, the database must have every
transaction that pgbench saw acknowledged, and its balances must agree. pg_amcheck then checks the
tables and the indexes. Only a kill of the mount may interrupt pgbench.
"""

import argparse
import contextlib
import json
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import postgres
from cluster import TIMEOUT_SECONDS, wait_until
from mounts import Daemon, Server, mounted, serving
from seaweed import BUCKET, seaweedfs

CLIENTS = 4
# Small buffers and a short WAL, so that faults also hit write-backs and checkpoints.
SETTINGS = ("shared_buffers=4MB", "min_wal_size=32MB", "max_wal_size=32MB")
BALANCES = """SELECT count(DISTINCT total) FROM (
    SELECT sum(abalance) FROM pgbench_accounts UNION ALL SELECT sum(tbalance) FROM pgbench_tellers
    UNION ALL SELECT sum(bbalance) FROM pgbench_branches UNION ALL SELECT sum(delta) FROM pgbench_history
) AS sums(total)"""


class Trial:
    """One database, and the faults that it has been through."""

    def __init__(self, database: postgres.Postgres, mount: Daemon, rng: random.Random) -> None:
        self.database, self.mount, self.rng = database, mount, rng
        self.counts: Counter[str] = Counter()
        database.run("pgbench", "--initialize", "--quiet")

    def stored_transactions(self) -> int:
        return int(self.database.query("SELECT count(*) FROM pgbench_history"))

    def kill_mount(self) -> None:
        """As if the machine of the mount and the database were lost."""
        self.mount.kill()
        self.database.stop_at_once()
        self.mount.start()
        self.database.start()

    def endure(self, name: str, fault: Callable[[], None]) -> None:
        interrupts = fault == self.kill_mount
        before = self.stored_transactions()
        seconds = TIMEOUT_SECONDS if interrupts else 3
        load = self.database.spawn("pgbench", "--no-vacuum", f"-c{CLIENTS}", f"-T{seconds}")
        try:
            wait_until("pgbench commits", lambda: self.stored_transactions() > before + CLIENTS)
            time.sleep(self.rng.uniform(0, 1.5))
            fault()
            report = load.communicate(timeout=2 * TIMEOUT_SECONDS)[0]
        finally:
            load.kill()
        if load.returncode != 0 and not interrupts:
            raise RuntimeError(f"{name} has interrupted pgbench: {report}")
        acknowledged = int(postgres.figure_in(report, "actually processed"))
        stored = self.stored_transactions() - before
        # Each client may have had one commit in flight.
        if not acknowledged <= stored <= acknowledged + (CLIENTS if interrupts else 0):
            raise RuntimeError(f"after {name}, {stored} of {acknowledged} transactions are stored")
        if self.database.query(BALANCES) != "1":
            raise RuntimeError(f"after {name}, the balances differ")
        self.counts.update({name: 1, "acknowledged transactions": acknowledged})


@contextlib.contextmanager
def trial_on(servers: list[Server], path: Path, rng: random.Random) -> Iterator[Trial]:
    with (
        mounted(servers, "chaos", path, *postgres.MOUNT_FLAGS) as mount,
        postgres.running(path / "data", *SETTINGS) as database,
    ):
        trial = Trial(database, mount, rng)
        yield trial
        # What follows reads from the server, and not from the kernel's cache.
        trial.kill_mount()
        database.run("pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check")


def run_kills(eeva: Path, folder: Path, rng: random.Random, count: int) -> Counter[str]:
    with (
        serving(eeva, folder / "local", "--pool-size=32MiB") as server,
        trial_on([server], folder / "killed", rng) as trial,
    ):

        def kill_server() -> None:
            server.kill()
            time.sleep(rng.uniform(0, 1))
            server.start()

        faults = [("a kill of the mount", trial.kill_mount), ("a kill of the server", kill_server)]
        for name, fault in rng.sample((faults * count)[:count], count):
            trial.endure(name, fault)
        return trial.counts


def run_failovers(
    eeva: Path, folder: Path, rng: random.Random, count: int, s3_port: int
) -> Counter[str]:
    remote = [f"--remote=s3://{BUCKET}/volume", f"--s3-endpoint=http://127.0.0.1:{s3_port}"]
    flags = [*remote, "--follow", "--take-over-after=1s", "--pool-size=32MiB"]
    with (
        serving(eeva, folder / "first", *flags) as first,
        serving(eeva, folder / "second", *flags) as second,
        trial_on([first, second], folder / "failed-over", rng) as trial,
    ):

        def lose_writer() -> None:
            writer, standby = (first, second) if first.is_writer() else (second, first)
            writer.lose_machine()
            wait_until("the standby has taken over", standby.is_writer)
            writer.start()

        for _ in range(count):
            trial.endure("a failover", lose_writer)
        return trial.counts


def run(eeva: Path, s3_port: int, seed: int, kills: int, failovers: int) -> Counter[str]:
    rng = random.Random(seed)
    with postgres.scratch_folder() as folder:
        counts = run_kills(eeva, folder, rng, kills)
        return counts + run_failovers(eeva, folder, rng, failovers, s3_port)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--failovers", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--build", type=Path, default=Path(__file__).parents[1] / "target/release")
    args = parser.parse_args()
    with postgres.scratch_folder() as scratch, seaweedfs(scratch / "s3") as port:
        counts = run(args.build.resolve() / "eeva", port, args.seed, args.kills, args.failovers)
    print(json.dumps(counts, indent=2))


if __name__ == "__main__":
    main()
