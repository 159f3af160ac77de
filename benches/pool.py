"""Measures the forecast and the warm restart under TPC-C's base mix.

    cargo build --release --workspace --bins --examples
    python3 benches/pool.py [--only advice|cost|warm]

`advice` sets one server's predictions beside real servers of each size and policy. `cost` gives the
forecast's share of the processor. `warm` gives the hit ratio just after a start, with and without
the warm list. Each part starts servers of its own.
"""

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import rig

MIB = 1 << 20
WARM_MARKS_SECONDS = (0.25, 0.5, 1, 2, 4, 8)


def load(store: Path, options: argparse.Namespace, *flags: str) -> None:
    with rig.eeva(store, "--warm-restart=off", *flags, is_pinned=False) as server:
        server.run("tpcc", "load", f"--warehouses={options.warehouses}")


@contextlib.contextmanager
def serving_copy(store: Path, *flags: str) -> Iterator[rig.Eeva]:
    with tempfile.TemporaryDirectory(dir=store.parent) as folder:
        copy = shutil.copytree(store, Path(folder, "store"))
        with rig.eeva(copy, *flags, is_pinned=False) as server:
            yield server


def run(server: rig.Eeva, seconds: float) -> None:
    server.run("tpcc", "run", f"--duration={seconds}s", "--warm-up=0s")


def counts(server: rig.Eeva) -> tuple[float, float]:
    return server.metric("eeva_page_hits_total"), server.metric("eeva_page_misses_total")


def miss_ratio(before: tuple[float, float], after: tuple[float, float]) -> float:
    hits, misses = (now - then for now, then in zip(after, before, strict=True))
    return misses / max(hits + misses, 1)


def advice(folder: Path, options: argparse.Namespace) -> None:
    load(folder / "store", options)
    with serving_copy(folder / "store", f"--pool-size={options.pool_mib * MIB}") as server:
        run(server, options.seconds)
        rows = json.loads(rig.output_of(None, *server.command("advise")))
    if not rows:
        raise SystemExit("there was too little traffic for a forecast; raise --seconds")
    for row in rows:
        if row["policy"] not in options.policies.split(","):
            continue
        flags = [f"--pool-size={row['pool_bytes']}", f"--policy={row['policy']}", "--forecast=off"]
        with serving_copy(folder / "store", *flags) as server:
            run(server, options.seconds / 4)
            before = counts(server)
            run(server, options.seconds / 4)
            real = miss_ratio(before, counts(server))
        predicted, size = row["miss_ratio"], row["pool_bytes"] // MIB
        print(
            f"{row['policy']:14} {size:4} MiB: predicted {predicted:.3f}, real {real:.3f}, "
            f"off by {predicted - real:+.3f}",
            flush=True,
        )


def thread_seconds(pid: int, name: str) -> float:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    named = [task for task in tasks if (task / "comm").read_text().startswith(name)]
    return sum(int((task / "schedstat").read_text().split()[0]) for task in named) / 1e9


def cost(folder: Path, options: argparse.Namespace) -> None:
    load(folder / "store", options)
    for mib in (options.pool_mib, 256):
        for flags in ([], ["--half-life=2", "--forecast=off"]):
            with serving_copy(folder / "store", f"--pool-size={mib * MIB}", *flags) as server:
                began = time.monotonic()
                run(server, options.seconds)
                forecast, workers = (
                    thread_seconds(server.pid, name) / (time.monotonic() - began)
                    for name in ("eeva-forecast", "eeva-pool")
                )
            print(
                f"{mib} MiB {' '.join(flags)}: of one core, the forecast takes {forecast:.2%} "
                f"and the pool's workers {workers:.2%}",
                flush=True,
            )


def first_seconds(server: rig.Eeva) -> str:
    command = server.command("tpcc", "run", f"--duration={WARM_MARKS_SECONDS[-1]}s", "--warm-up=0s")
    ratios, before, began = [], counts(server), time.monotonic()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as client:
        for mark in WARM_MARKS_SECONDS:
            time.sleep(max(began + mark - time.monotonic(), 0))
            after = counts(server)
            ratios.append(f"{1 - miss_ratio(before, after):.1%}")
            before = after
        transactions = json.loads(client.communicate()[0])["transactions_per_second"]
    return f"{' '.join(ratios)}; {transactions:,.0f} transactions a second"


def warm(folder: Path, options: argparse.Namespace) -> None:
    print(f"Hit ratios until {', '.join(map(str, WARM_MARKS_SECONDS))} s")
    for label, flags in (("restart", []), ("new machine", [f"--remote={folder / 'remote'}"])):
        store = folder / label
        load(store, options, *flags)
        for setting in ("on", "off"):
            with rig.eeva(store, *flags, is_pinned=False) as server:
                run(server, options.seconds / 2)
                os.kill(server.pid, signal.SIGTERM)
                os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)
            if flags:
                shutil.rmtree(store)
            with rig.eeva(store, f"--warm-restart={setting}", *flags, is_pinned=False) as server:
                print(f"{label}, {setting}: {first_seconds(server)}", flush=True)


def main() -> None:
    parts: dict[str, Callable[[Path, argparse.Namespace], None]] = {
        part.__name__: part for part in (advice, cost, warm)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--warehouses", type=int, default=4)
    parser.add_argument("--pool-mib", type=int, default=32)
    parser.add_argument("--policies", default="eeva-seq,eeva-adaptive,s3-fifo,lru,opengauss")
    parser.add_argument("--seconds", type=int, default=20)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        # Not in /tmp, which may be in memory.
        with tempfile.TemporaryDirectory(dir=rig.REPOSITORY / "target") as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
