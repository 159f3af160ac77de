"""The simulator of eviction policies, through `eeva sim run`."""

import itertools
import json
import math
import numbers
import os
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from ._command import COMMAND, failure, flags
from ._errors import InvalidArgumentError

HEADERS = {2: ["table", "page"], 3: ["op", "table", "page"]}


def simulate(
    requests: str | os.PathLike[str] | Iterable[Any],
    policies: str | Sequence[str] | None = None,
    frames: int | str | Sequence[int | str] | None = None,
    **settings: object,
) -> list[dict[str, Any]]:
    """Replays requests against eviction policies, and returns a row for each policy and pool size.

    Args:
        requests: The path of a trace file, a data frame, a dict of columns, or an iterable of page
            numbers, text keys, `(table, page)`, `(op, table, page)`, or mappings with such keys.
            An `op` is `"get"`, `"scan"` or `"write"`.
        policies: Names such as `"lru"`. All by default.
        frames: Pool sizes, such as `1000`, `"10%"` or `"64MiB"`. 5%, 10% and 20% by default.
        settings: Other flags of `eeva sim run`, such as `partitions=4`.
    """
    if isinstance(requests, (str, bytes, os.PathLike)):
        trace, rows = os.fsdecode(requests), ""
    else:
        trace, rows = "-", _to_csv(requests)
    given = [*flags({"policy": policies, "frames": frames}), *flags(settings)]
    done = subprocess.run(
        [COMMAND, "sim", "run", "--json", *given, "--", trace],
        input=rows.encode(),
        capture_output=True,
        check=False,
    )
    if done.returncode != 0:
        message = failure(os.fsdecode(done.stderr)) or f"the simulator ended with {done.returncode}"
        raise InvalidArgumentError(message.replace("the trace -", "the requests as CSV"))
    return list(json.loads(done.stdout))


def _to_csv(requests: Iterable[Any]) -> str:
    rows = _rows(requests)
    lines = [",".join(quote(str(name), safe=" ") for name in next(rows, []))]
    for number, row in enumerate(rows):
        line = ",".join(map(_field, row))
        if not line.strip(","):
            raise InvalidArgumentError(f"the request at index {number} has no value")
        lines.append(line)
    return "\n".join(lines)


def _field(value: object) -> str:
    """Escapes text, so that no key is trimmed, or skipped as a comment, a header or a blank line."""
    if isinstance(value, numbers.Real):
        return "" if math.isnan(value) else str(value)
    return "" if value is None else f'"{quote(str(value), safe="") or "%"}"'


def _rows(requests: Any) -> Iterator[Iterable[object]]:
    """A header, and then the requests."""
    if hasattr(requests, "to_pydict"):
        requests = requests.to_pydict()
    if hasattr(requests, "columns"):
        requests = {name: requests[name] for name in requests.columns}
    if isinstance(requests, Mapping):
        yield requests.keys()
        yield from zip(*requests.values(), strict=True)
        return
    items = iter(requests)
    for first in items:
        everything = itertools.chain([first], items)
        if isinstance(first, Mapping):
            yield first.keys()
            for request in everything:
                if request.keys() != first.keys():
                    raise InvalidArgumentError(f"{request!r} has other keys than {first!r}")
                yield [request[key] for key in first]
        elif isinstance(first, (str, numbers.Number)):
            yield ["key" if isinstance(first, str) else "page"]
            yield from ([request] for request in everything)
        elif header := getattr(first, "_fields", None) or HEADERS.get(len(first)):
            yield header
            yield from everything
        else:
            raise InvalidArgumentError(
                f"expected (table, page) or (op, table, page), not {first!r}"
            )
