#!/usr/bin/env python3
"""Measures a replica's lag and idle requests, and how long writes pause in a handover and a failover.

Needs `cargo build --release --bins --examples` and SeaweedFS's `weed`.
"""

import argparse
import contextlib
import functools
import http.client
import itertools
import os
import signal
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import rig
import seaweed
from cluster import Event, Server, addresses, await_event, recording, servers, wait_until

CLIENTS = Path(rig.EEVA).parent / "examples" / "failover_clients"
TAKE_OVER_SECONDS = 3


@dataclass
class Bench:
    folder: Path
    port: int
    rounds: int
    numbers: Iterator[int] = field(default_factory=itertools.count)

    @contextlib.contextmanager
    def pair(self, *flags: str) -> Iterator[list[Server]]:
        """Yields a writer and its replica, in that order."""
        name = f"store-{next(self.numbers)}"
        remote = f"--remote=s3://{seaweed.BUCKET}/{name}"
        with servers(Path(rig.EEVA), self.folder / name, self.port, 2, remote, *flags) as pair:
            for server, role in zip(pair, ["--follow=false", "--follow"], strict=True):
                server.start(role)
                server.await_serving()
            await_hearing(pair[1])
            yield pair

    def lag(self) -> None:
        events: list[Event] = []
        with self.pair() as (writer, replica):
            request = request_seconds(writer.remote.address)
            with recording(events, CLIENTS, "lag", addresses([writer]), addresses([replica]), 500):
                pass
        lags = sorted(1000 * event["seconds"] for event in events)
        print(f"a bare GET, ms: {1000 * request:.1f}")
        print(
            f"lag, ms: median {statistics.median(lags):.1f}, p99 {lags[len(lags) * 99 // 100]:.1f}"
        )

    def bulk(self) -> None:
        with self.pair() as (writer, replica):
            before = replica.metric("remote_bytes_total") or 0
            writer.run("tpcc", "load", "--warehouses=2").check_returncode()
            wait_until(
                "it has caught up", lambda: replica.metric("version") == writer.metric("version")
            )
            fetched = (replica.metric("remote_bytes_total") or 0) - before
            sent = writer.metric("remote_stored_bytes") or 0
        print(
            f"a load of {sent / 1e6:.0f} MB in the remote: the replica fetched {fetched / 1e6:.2f} MB"
        )

    def idle(self) -> None:
        """Counts idle servers' requests for two minutes, after a minute in which they settle."""
        with (
            self.pair("--take-over-after=10s") as heard,
            self.pair("--take-over-after=10s") as unheard,
            self.pair() as plain,
        ):
            unheard[0].peers.cut(resets=False)
            plain[0].peers.cut(resets=True)
            named = {
                "a writer with --take-over-after 10s": heard[0],
                "its standby": heard[1],
                "its standby, with their link cut": unheard[1],
                "a replica of a plain writer, with their link cut": plain[1],
            }
            time.sleep(60)
            before = [member.metric("remote_requests_total") or 0 for member in named.values()]
            time.sleep(120)
            for (name, server), earlier in zip(named.items(), before, strict=True):
                requests = (server.metric("remote_requests_total") or 0) - earlier
                print(f"idle requests a minute of {name}: {requests / 2:.1f}")
            print(
                f"epoch after three minutes with the link cut: {unheard[1].metric('remote_epoch')}"
            )

    def pauses(self, name: str, upset: Callable[[Server, Server], object], *flags: str) -> None:
        """The longest time between two acknowledgements, over the transfers of four tellers."""
        events: list[Event] = []
        pauses = []
        with (
            self.pair(f"--take-over-after={TAKE_OVER_SECONDS}s", *flags) as pair,
            recording(events, CLIENTS, "bank", addresses(pair), 4),
        ):
            for _ in range(self.rounds):
                time.sleep(2)
                writer, standby = pair
                began = time.monotonic()
                upset(writer, standby)
                wait_until("it is the writer", functools.partial(standby.metric, "writer"))
                await_event(events, "transfer")
                time.sleep(1)
                ends = sorted(
                    event["ended"] for event in events if event.get("ended", 0) > began - 1
                )
                pauses.append(max(later - earlier for earlier, later in itertools.pairwise(ends)))
                writer.signal(signal.SIGCONT)
                if writer.process is None:
                    writer.start("--follow")
                await_hearing(writer)
                pair.reverse()
        failures = sum(event["kind"] == "failure" for event in events)
        print(f"writes pause after {name}, s: {rig.spread(pauses)}; {failures} calls failed")


def await_hearing(replica: Server) -> None:
    wait_until("the replica hears its writer", lambda: replica.metric("replica_hears_writer"))


def request_seconds(address: str) -> float:
    times, path = [], f"/{seaweed.BUCKET}/page"
    with contextlib.closing(http.client.HTTPConnection(address)) as connection:
        seaweed.put(connection, path, os.urandom(rig.PAGE_BYTES))
        for _ in range(100):
            began = time.monotonic()
            connection.request("GET", path)
            connection.getresponse().read()
            times.append(time.monotonic() - began)
    return statistics.median(times)


def promote(_: Server, standby: Server) -> None:
    standby.run("promote").check_returncode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--delay", type=float, default=0.02, help="seconds added to each request")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("parts", nargs="*", default=["lag", "bulk", "pauses", "idle"])
    args = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        seaweed.seaweedfs(Path(scratch) / "s3") as direct,
        seaweed.delayed(direct, args.delay) as port,
        rig.reporting_steal(),
    ):
        bench = Bench(Path(scratch), port, args.rounds)

        def pauses() -> None:
            bench.pauses("a handover", promote)
            bench.pauses("a handover with --remote-lag 1s", promote, "--remote-lag=1s")
            bench.pauses("a kill", lambda writer, _: writer.kill())
            bench.pauses("a freeze", lambda writer, _: writer.signal(signal.SIGSTOP))

        parts = {"lag": bench.lag, "bulk": bench.bulk, "pauses": pauses, "idle": bench.idle}
        for part in args.parts:
            parts[part]()


if __name__ == "__main__":
    main()
