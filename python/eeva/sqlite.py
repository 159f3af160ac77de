"""SQLite databases that are kept in tables of a server."""

from __future__ import annotations

import functools
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, cast
from urllib.parse import quote, urlencode

from ._command import SQLITE_EXTENSION
from ._common import AccessOptions, Duration, Servers, given
from ._errors import InvalidArgumentError

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["connect", "extension_path", "uri"]

extension_path = str(SQLITE_EXTENSION)
"""The loadable extension, for the `sqlite3` shell and other drivers."""

# The keyword arguments of `sqlite3.connect`.
_DRIVER_OPTIONS = frozenset(
    [
        "timeout",
        "detect_types",
        "isolation_level",
        "check_same_thread",
        "factory",
        "cached_statements",
        "autocommit",
    ]
)
_DURATIONS = ("max_staleness", "eeva_timeout", "lease_timeout")


class _Settings(AccessOptions, total=False):
    mode: Literal["ro", "rw", "rwc"] | None
    snapshot: str | None
    at_time: datetime | str | None
    at_version: int | None
    page_cache: int | str | None
    max_staleness: Duration | None
    eeva_timeout: Duration | None
    lease_timeout: Duration | None


def connect(name: str, server: Servers = None, **options: Any) -> sqlite3.Connection:
    """Opens the database in the table `name`, which is created if there is none.

    The options are those of `sqlite3.connect`, the settings of `uri`, and `token`. A database that
    this process has had open in the last minute is looked up only at its first statement.
    """
    driver_options = {key: options.pop(key) for key in options.keys() & _DRIVER_OPTIONS}
    location = _uri(name, server, options)
    connection = cast(sqlite3.Connection, sqlite3.connect(location, uri=True, **driver_options))
    if failure := sqlite3.Cursor(connection).execute("PRAGMA eeva_last_error").fetchone()[0]:
        connection.close()
        raise sqlite3.OperationalError(f"cannot open {name!r}: {failure}")
    return connection


def uri(name: str, server: Servers = None, **settings: Unpack[_Settings]) -> str:
    """Loads the extension, and returns the database's URI, as for Django's `NAME`.

    The settings are the extension's URI parameters, such as `at_time` and `page_cache`.
    """
    if settings.get("token") is not None:
        raise InvalidArgumentError(
            "a URI shows in logs and on error pages, so give token_file or set EEVA_TOKEN"
        )
    return _uri(name, server, settings)


def _uri(name: str, server: Servers, settings: Mapping[str, object]) -> str:
    if not isinstance(name, str):
        raise TypeError(f"expected the name of a table, not {type(name).__name__}")
    # SQLite would open these in memory, or under another name.
    if name in ("", ":memory:") or "\0" in name:
        raise InvalidArgumentError(f"{name!r} can't be the name of a database on a server")
    if settings.get("mode") not in (None, "ro", "rw", "rwc"):
        raise InvalidArgumentError(f"mode must be 'ro', 'rw' or 'rwc', not {settings['mode']!r}")
    parameters = given({"server": server, **settings}, _Settings.__optional_keys__ | {"server"})
    for key in _DURATIONS:
        if isinstance(settings.get(key), (int, float)):
            parameters[key] += "s"
    _load_extension()
    return (
        f"file:{quote(name, safe='')}?{urlencode({'vfs': 'eeva', **parameters}, quote_via=quote)}"
    )


@functools.cache
def _load_extension() -> None:
    with closing(sqlite3.connect(":memory:")) as loader:
        if not hasattr(loader, "enable_load_extension"):
            raise sqlite3.NotSupportedError(
                "this Python can't load SQLite extensions; use one that can, such as Debian's or "
                "conda's, or build it with --enable-loadable-sqlite-extensions"
            )
        loader.enable_load_extension(True)
        loader.load_extension(extension_path)
