"""The programs that the wheel carries, and keyword arguments as their settings."""

import os
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from pathlib import Path

COMMAND = Path(__file__).with_name("bin") / "eeva"
SQLITE_EXTENSION = COMMAND.with_name("libeeva_sqlite.so")


def text(value: object) -> str:
    """A value as it is written in a flag, a variable or a URI."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, timedelta):
        return f"{value // timedelta(microseconds=1)}us"
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, (str, bytes, os.PathLike)):
        return os.fsdecode(value)
    if isinstance(value, Iterable):
        return ",".join(map(text, value))
    return str(value)


def flags(settings: Mapping[str, object]) -> list[str]:
    """`pool_size="1GiB"` becomes `--pool-size=1GiB`. `None` leaves the flag out."""
    given = {name.replace("_", "-"): value for name, value in settings.items() if value is not None}
    return [f"--{name}={text(value)}" for name, value in given.items()]


def failure(output: str) -> str:
    """What a command said as it failed, without the advice for a shell."""
    message = re.split(r"\n+(?:Usage:|For more information)", output)[0]
    return re.sub(r"\s*\n\s*", "; ", message.strip().removeprefix("error: "))
