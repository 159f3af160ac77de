#!/usr/bin/env python3
"""Three standbys on SeaweedFS go through seeded kills, pauses and partitions, under bank transfers
and SQLite writers. Then the history is checked.

    cargo build --release --workspace --examples --lib --bins
    benches/chaos.py --faults 200

It needs SeaweedFS's `weed`, and a /usr/bin/python3 that can load SQLite extensions.
A seed fixes the faults, but not how the processes interleave.
"""

import argparse
import contextlib
import json
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import history
from cluster import ENVIRONMENT, Event, Server, addresses, await_event, recording, servers
from seaweed import BUCKET, seaweedfs

BENCHES = Path(__file__).resolve().parent
KINDS = ["kill", "lost machine", "pause", "from peers", "from clients", "from remote", "from all"]
# Little history and a small cache, so that garbage collection and remote reads happen.
FLAGS = [
    *("--follow", "--take-over-after=1s", "--retain=2s"),
    *("--page-size=4KiB", "--pool-size=1MiB", "--local-size=4MiB"),
]


@contextlib.contextmanager
def fault(kind: str, server: Server, cluster: list[Server], resets: bool) -> Iterator[None]:
    relays = {
        "from peers": [each.peers for each in cluster],
        "from clients": [server.clients],
        "from remote": [server.remote],
        "from all": [server.peers, server.clients, server.remote],
    }.get(kind, [])
    for relay in relays:
        relay.cut(resets)
    if kind == "pause":
        server.signal(signal.SIGSTOP)
    elif not relays:
        server.kill(loses_disk=kind == "lost machine")
    yield
    for relay in relays:
        relay.heal()
    server.signal(signal.SIGCONT)
    if server.process is None:
        server.start()


def choose_victim(rng: random.Random, cluster: list[Server]) -> Server:
    """Picks the server for a fault, usually the writer."""
    other, wants_writer = rng.choice(cluster), rng.random() < 0.7
    return next((member for member in cluster if wants_writer and member.metric("writer")), other)


def inject_faults(
    rng: random.Random, cluster: list[Server], events: list[Event], count: int
) -> Counter[str]:
    """Injects `count` faults. Every kind occurs once before any kind repeats."""
    kinds = [kind for _ in range(count) for kind in rng.sample(KINDS, len(KINDS))][:count]
    done = Counter(kinds)
    while kinds:
        with contextlib.ExitStack() as faults:
            for _ in range(min(len(kinds), 2 if rng.random() < 0.25 else 1)):
                victim = choose_victim(rng, cluster)
                faults.enter_context(fault(kinds.pop(), victim, cluster, rng.random() < 0.4))
                time.sleep(rng.choice([0.3, 1.0, 1.5, 2.5, 6.0]) * rng.uniform(0.8, 1.2))
        await_event(events, "transfer")
        await_event(events, "sql")
        chore, server = rng.choice(["promote", "compact", None, None]), rng.choice(cluster)
        if chore and server.run(chore).returncode == 0:
            done[chore] += 1
        for server in cluster:
            assert not server.has_exited(), (server.folder / "log").read_text()[-2000:]
    return done


def run(
    build: Path, folder: Path, s3_port: int, seed: int, count: int
) -> tuple[list[Event], Event]:
    """Returns the history, and a summary of it."""
    events: list[Event] = []
    remote = f"--remote=s3://{BUCKET}/chaos-{seed}"
    with servers(build / "eeva", folder, s3_port, 3, remote, *FLAGS) as cluster:
        for server in cluster:
            server.start()
        for server in cluster:
            server.await_serving()
        library = build / "deps" / "libeeva_sqlite"
        teller = ["/usr/bin/python3", BENCHES / "sqlite_teller.py", library, addresses(cluster)]
        with recording(events, *teller, "setup"):
            pass
        with (
            recording(events, build / "examples/failover_clients", "bank", addresses(cluster), 4),
            recording(events, *teller, "a"),
            recording(events, *teller, "b"),
        ):
            await_event(events, "transfer")
            done = inject_faults(random.Random(seed), cluster, events, count)
        with recording(events, *teller, "books"):
            pass
        epoch = max(member.metric("remote_epoch") or 0 for member in cluster)
    check = [str(build / "eeva"), "check", remote, f"--s3-endpoint=http://127.0.0.1:{s3_port}"]
    subprocess.run(check, env=ENVIRONMENT, check=True, stdout=subprocess.DEVNULL)
    return events, {
        "done": done,
        "epochs": int(epoch),
        "events": Counter(event["kind"] for event in events),
        "audits on replicas": sum(event.get("on_replica", False) for event in events),
        "failures": Counter(event["error"] for event in events if "error" in event),
        "faults": history.faults(events),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--build", type=Path, default=BENCHES.parent / "target" / "release")
    parser.add_argument("--keep", type=Path, help="a new folder for the logs and the history")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, seaweedfs(Path(scratch) / "s3") as port:
        folder = args.keep or Path(scratch)
        events, summary = run(args.build, folder, port, args.seed, args.faults)
        (folder / "history.json").write_text(json.dumps(events))
    print(json.dumps(summary, indent=2))
    raise SystemExit(1 if summary["faults"] else 0)


if __name__ == "__main__":
    main()
