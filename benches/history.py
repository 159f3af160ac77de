"""Checks what the clients of chaos.py saw against what the store holds in the end."""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

from cluster import Event


def faults(events: list[Event]) -> list[str]:
    """Lists the anomalies in the history, if there are any."""
    of: dict[str, list[Event]] = defaultdict(list)
    for event in events:
        of[event["kind"]].append(event)
    return [
        *commit_faults(of["attempt"], of["transfer"], of["entry"]),
        *audit_faults(of["audit"], of["entry"]),
        *order_faults(of["transfer"]),
        *session_faults([event for event in events if event["kind"] in ("transfer", "audit")]),
        *sql_faults(of["sql"], of["sql sum"], of["sql books"]),
    ]


def commit_faults(
    attempts: list[Event], transfers: list[Event], entries: list[Event]
) -> Iterator[str]:
    attempted = {attempt["id"] for attempt in attempts}
    for number, count in Counter(entry["id"] for entry in entries).items():
        if count > 1:
            yield f"transfer {number} was applied {count} times"
        if number not in attempted:
            yield f"transfer {number} was never made"
    stored = {(entry["id"], entry["version"]) for entry in entries}
    for transfer in transfers:
        if (transfer["id"], transfer["version"]) not in stored:
            yield f"transfer {transfer['id']} of version {transfer['version']} was lost"


def audit_faults(audits: list[Event], entries: list[Event]) -> Iterator[str]:
    """Each snapshot must show just the transfers up to its version."""
    balances: Counter[int] = Counter()
    for event in sorted(
        entries + audits, key=lambda event: (event["version"], event["kind"] == "audit")
    ):
        if event["kind"] == "entry":
            balances[event["from"]] -= event["amount"]
            balances[event["to"]] += event["amount"]
        elif sum(event["balances"]) != 0:
            yield f"the sum at version {event['version']} is {sum(event['balances'])}"
        elif event["balances"] != [balances[index] for index in range(len(event["balances"]))]:
            yield f"the balances at version {event['version']} are not those of the journal"


def order_faults(transfers: list[Event]) -> Iterator[str]:
    """A commit that began after another had ended must have a higher version."""
    by_end = sorted(transfers, key=lambda event: event["ended"])
    ends = [transfer["ended"] for transfer in by_end]
    highest = [0, *itertools.accumulate((transfer["version"] for transfer in by_end), max)]
    for transfer in transfers:
        if transfer["version"] <= highest[bisect.bisect_left(ends, transfer["began"])]:
            yield f"version {transfer['version']} is out of real-time order"


def session_faults(events: list[Event]) -> Iterator[str]:
    """A client sees its own writes, and never goes back, on whichever server."""
    last: Counter[int] = Counter()
    for event in events:
        if event["version"] < last[event["teller"]]:
            yield f"teller {event['teller']} went back to version {event['version']}"
        last[event["teller"]] = event["version"]


def sql_faults(commits: list[Event], sums: list[Event], books: list[Event]) -> Iterator[str]:
    (final,) = books
    done: Counter[str] = Counter(final["done"])
    yield from (
        f"SQL transfer {commit['id']} was lost" for commit in commits if commit["id"] not in done
    )
    yield from (
        f"SQL transfer {number} was applied {n} times" for number, n in done.items() if n > 1
    )
    yield from (f"a SQL sum is {audit['sum']}" for audit in sums if audit["sum"] != 0)
    if final["integrity"] != "ok":
        yield f"the SQL database is corrupt: {final['integrity']}"
