"""Compares TPC-C's base mix with and without a client cache of a tenth of the data.

    cargo build --release --workspace --bins --examples
    python3 benches/tpcc_cache.py

It starts a server of its own, whose pool holds all the data. The runs take turns, and each ratio is
the median of the rounds' ratios.
"""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path

import rig

CACHE_SHARE = 0.1


def compare(server: rig.Eeva, cache_bytes: int, terminals: int, options: argparse.Namespace) -> str:
    def rate(cache: int) -> float:
        flags = [f"--terminals={terminals}", f"--cache={cache}", "--warm-up=4s"]
        report = server.run("tpcc", "run", f"--duration={options.seconds}s", *flags)
        return float(report["transactions_per_second"])

    pairs = [(rate(0), rate(cache_bytes)) for _ in range(options.rounds)]
    without, cached = (rig.spread(side, 0) for side in zip(*pairs, strict=True))
    return f"{without} a second, cached {cached}: {rig.spread([b / a for a, b in pairs])} times"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--warehouses", type=int, default=4)
    parser.add_argument("--seconds", type=int, default=6)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()

    # Not in /tmp, which may be in memory.
    with (
        tempfile.TemporaryDirectory(dir=rig.REPOSITORY / "target") as folder,
        rig.eeva(Path(folder, "store"), "--pool-size=1GiB", is_pinned=False) as server,
        rig.delayed(server.address, "1ms") as far,
        rig.reporting_steal(),
    ):
        far_server = dataclasses.replace(server, address=far)
        server.run("tpcc", "load", f"--warehouses={options.warehouses}")
        listing = rig.output_of(None, *server.command("tables"))
        data_bytes = sum(table["page_count"] for table in json.loads(listing)) * rig.PAGE_BYTES
        cache_bytes = int(CACHE_SHARE * data_bytes)
        print(f"{data_bytes >> 20} MiB of data, {cache_bytes >> 20} MiB of cache")
        for label, reached, terminals in (
            ("1 ms added, 1 terminal", far_server, 1),
            ("1 ms added, a terminal for each warehouse", far_server, options.warehouses),
            ("loopback, a terminal for each warehouse", server, options.warehouses),
        ):
            print(f"{label}: {compare(reached, cache_bytes, terminals, options)}", flush=True)
        server.run("tpcc", "check")


if __name__ == "__main__":
    main()
