"""Starts pinned servers and clients for the benchmarks, and summarises their figures."""

import contextlib
import json
import os
import socket
import statistics
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parent.parent
EEVA = os.environ.get("EEVA_BINARY", str(REPOSITORY / "target" / "release" / "eeva"))
PAGE_BYTES = 8192
SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[:2]


def pinned(core: int | None, command: Sequence[object]) -> list[str]:
    prefix = [] if core is None else ["taskset", "-c", str(core)]
    return [*prefix, *map(str, command)]


def output_of(core: int | None, *command: object) -> str:
    done = subprocess.run(pinned(core, command), capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{command[0]} failed: {done.stderr or done.stdout}")
    return done.stdout


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def running(
    command: Sequence[object], core: int | None = SERVER_CORE
) -> Iterator["subprocess.Popen[str]"]:
    """Runs a server on its core until the block ends."""
    with subprocess.Popen(pinned(core, command), stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_for_port(port: int) -> None:
    for _ in range(200):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.05)
    raise SystemExit(f"nothing listens on port {port}")


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


@contextlib.contextmanager
def measuring(command: list[str]) -> Iterator["subprocess.Popen[str]"]:
    """Starts a load, and enters the block once the load has warmed up."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as child:
        assert child.stderr is not None
        try:
            first_line = child.stderr.readline()
            if not first_line.startswith("measuring"):
                raise SystemExit(f"the load failed: {first_line}")
            yield child
        finally:
            child.kill()


@dataclass
class Speed:
    """Pages a second, and the microseconds of processor time that each takes, where known."""

    pages: float
    server_micros: float | None = None
    client_micros: float | None = None


def speed_of(load: Sequence[object], server_pid: int, seconds: float) -> Speed:
    """Runs a load that measures for `seconds`. If it mostly misses, only the misses count."""
    with measuring(pinned(CLIENT_CORE, load)) as client:
        pids = (server_pid, client.pid)
        before, started = [cpu_seconds(pid) for pid in pids], time.monotonic()
        time.sleep(0.9 * seconds)
        used = [cpu_seconds(pid) - then for pid, then in zip(pids, before, strict=True)]
        elapsed = time.monotonic() - started
        report = json.loads(client.communicate()[0])
    hit_ratio = report.get("hit_ratio") or 0
    pages = report["pages_per_second"] * (1 - hit_ratio if hit_ratio < 0.5 else 1)
    server_micros, client_micros = (1e6 * cpu / elapsed / pages for cpu in used)
    return Speed(pages, server_micros, client_micros)


@dataclass
class Eeva:
    pid: int
    address: str
    metrics_address: str
    client_core: int | None = CLIENT_CORE

    def bench_command(self, work: str, **flags: object) -> list[object]:
        named = {f"--{name.replace('_', '-')}": value for name, value in flags.items()}
        words = [name if value is True else f"{name}={value}" for name, value in named.items()]
        return self.command("bench", work, *words)

    def bench(self, work: str, **flags: object) -> dict[str, float]:
        return self._report_of(self.bench_command(work, **flags))

    def command(self, *words: object) -> list[object]:
        return [EEVA, *words, "--json", "--server", self.address]

    def run(self, *words: object) -> dict[str, Any]:
        """Runs a client command, and returns its report."""
        return self._report_of(self.command(*words))

    def _report_of(self, command: Sequence[object]) -> dict[str, Any]:
        return dict(json.loads(output_of(self.client_core, *command)))

    def metric(self, name: str) -> float:
        with urllib.request.urlopen(f"http://{self.metrics_address}/metrics") as response:
            lines = response.read().decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))


@contextlib.contextmanager
def eeva(store: Path, *flags: str, is_pinned: bool = True) -> Iterator[Eeva]:
    ports = ["--listen=127.0.0.1:0", "--metrics-listen=127.0.0.1:0"]
    command = [EEVA, "serve", "--log-level=warn", "--data-dir", store, *ports, *flags]
    with running(command, SERVER_CORE if is_pinned else None) as child:
        assert child.stdout is not None
        address, metrics_address = (child.stdout.readline().split()[-1] for _ in range(2))
        yield Eeva(child.pid, address, metrics_address, CLIENT_CORE if is_pinned else None)


@contextlib.contextmanager
def delayed(address: str, delay: str, build: Path = Path(EEVA).parent) -> Iterator[str]:
    """Yields the address of a relay that adds `delay` to each round trip."""
    command = [str(build / "examples" / "delay"), address, delay]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as relay:
        assert relay.stdout is not None
        yield relay.stdout.readline().decode().strip()


def fio_pages_per_second(core: int, seconds: float, *flags: str) -> float:
    timing = ["--time_based", f"--runtime={int(seconds * 1000)}ms", "--norandommap"]
    text = output_of(core, "fio", "--name=peer", "--output-format=json", *timing, *flags)
    job = json.loads(text[text.index("{") :])["jobs"][0]
    return float(job["read"]["bw_bytes"] + job["write"]["bw_bytes"]) / PAGE_BYTES


@contextlib.contextmanager
def reporting_steal() -> Iterator[None]:
    """Says how much of the block's time a hypervisor kept the cores waiting."""

    def stolen_and_all() -> tuple[int, int]:
        ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
        return ticks[-1], sum(ticks)

    before = stolen_and_all()
    yield
    stolen, whole = (now - then for now, then in zip(stolen_and_all(), before, strict=True))
    print(f"({stolen / whole:.0%} of the processors' time was stolen)", file=sys.stderr)


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The median, then the lowest and the highest."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
