"""Compares TPC-C's base mix with and without a client cache of a tenth of the data.

    cargo build --release --workspace --bins --examples
    python3 benches/tpcc_cache.py

It starts a server of its own, whose pool holds all the data. The runs take turns, and each ratio is
the median of those of the rounds.
"""

import argparse
import json
import tempfile
from pathlib import Path

import rig

CACHE_SHARE = 0.1


def tpcc(address: str, *words: object) -> dict[str, float]:
    command = [rig.EEVA, "tpcc", *words, "--json", "--server", address]
    return dict(json.loads(rig.output_of(None, *command)))


def compare(address: str, cache_bytes: int, terminals: int, options: argparse.Namespace) -> str:
    def rate(cache: int) -> float:
        flags = [f"--terminals={terminals}", f"--cache={cache}", "--warm-up=4s"]
        report = tpcc(address, "run", f"--duration={options.seconds}s", *flags)
        return report["transactions_per_second"]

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
        tpcc(server.address, "load", f"--warehouses={options.warehouses}")
        listing = rig.output_of(None, rig.EEVA, "tables", "--json", "--server", server.address)
        data_bytes = sum(table["page_count"] for table in json.loads(listing)) * rig.PAGE_BYTES
        cache_bytes = int(CACHE_SHARE * data_bytes)
        print(f"{data_bytes >> 20} MiB of data, {cache_bytes >> 20} MiB of cache")
        for label, address, terminals in (
            ("1 ms added, 1 terminal", far, 1),
            ("1 ms added, a terminal for each warehouse", far, options.warehouses),
            ("loopback, a terminal for each warehouse", server.address, options.warehouses),
        ):
            print(f"{label}: {compare(address, cache_bytes, terminals, options)}", flush=True)
        tpcc(server.address, "check")


if __name__ == "__main__":
    main()
