"""Reads from Python, beside grpcio's stubs and the Rust client.

pip install . grpcio grpcio-tools
python benches/python_reads.py
"""

import argparse
import asyncio
import importlib
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import grpc
import rig

import eeva

PAGES = 16384
BATCH = 64


def rate(read: Callable[[], object], pages: int, seconds: float) -> float:
    """Pages a second, where each call reads `pages`."""
    started, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        read()
        calls += 1
    return calls * pages / elapsed


async def asyncio_rate(address: str, table: eeva.Table, tasks: int, seconds: float) -> float:
    async def read_until(deadline: float) -> int:
        calls = 0
        while time.perf_counter() < deadline:
            await client.read(table, random.randrange(PAGES))
            calls += 1
        return calls

    async with await eeva.aio.connect(address) as client:
        deadline = time.perf_counter() + seconds
        return sum(await asyncio.gather(*(read_until(deadline) for _ in range(tasks)))) / seconds


def grpcio_reader(address: str, table: eeva.Table, scratch: Path) -> Callable[[], bytes]:
    outputs = [f"--python_out={scratch}", f"--grpc_python_out={scratch}"]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{rig.REPOSITORY / 'proto'}"]
    rig.output_of(None, *protoc, *outputs, "page_service.proto")
    sys.path.append(str(scratch))
    request = importlib.import_module("page_service_pb2").ReadRequest
    channel = grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)])
    stub = importlib.import_module("page_service_pb2_grpc").PageServiceStub(channel)
    return lambda: stub.Read(request(table=table.id, pages=[random.randrange(PAGES)])).pages[0].data


def measure(server: rig.Eeva, scratch: Path, rounds: int, seconds: float) -> dict[str, list[float]]:
    client = eeva.connect(server.address)
    table = client.table("pages")
    with client.open(table, "wb") as file:
        file.write(os.urandom(PAGES * client.page_size))
    with_grpcio = grpcio_reader(server.address, table, scratch)

    def with_rust(batch: int) -> float:
        report = server.bench("read", pages=PAGES, batch=batch, duration=seconds, warm_up="200ms")
        return report["pages_per_second"]

    def read_batch() -> list[bytes]:
        return client.read_many(table, random.choices(range(PAGES), k=BATCH))

    sides: dict[str, Callable[[], float]] = {
        "one": lambda: rate(lambda: client.read(table, random.randrange(PAGES)), 1, seconds),
        "one, grpcio": lambda: rate(with_grpcio, 1, seconds),
        "one, Rust": lambda: with_rust(1),
        "batch": lambda: rate(read_batch, BATCH, seconds),
        "batch, Rust": lambda: with_rust(BATCH),
        "asyncio, 1 task": lambda: asyncio.run(asyncio_rate(server.address, table, 1, seconds)),
        "asyncio, 64 tasks": lambda: asyncio.run(asyncio_rate(server.address, table, 64, seconds)),
    }
    rates: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(rounds):
        for name, side in sides.items():
            rates[name].append(side())
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=2)
    args = parser.parse_args()
    os.sched_setaffinity(0, [rig.CLIENT_CORE])
    with (
        tempfile.TemporaryDirectory() as scratch,
        rig.eeva(Path(scratch) / "store", "--pool-size=512MiB") as server,
        rig.reporting_steal(),
    ):
        rates = measure(server, Path(scratch), args.rounds, args.seconds)
    for name, values in rates.items():
        print(f"{name}: {statistics.median(values):,.0f} pages a second")
    for ours, peer in [("one", "one, grpcio"), ("one", "one, Rust"), ("batch", "batch, Rust")]:
        ratios = [a / b for a, b in zip(rates[ours], rates[peer], strict=True)]
        print(f"{ours} over {peer}: {rig.spread(ratios)}")


if __name__ == "__main__":
    main()
