"""What the blocking and the asyncio client share: their options, and the calls that never wait."""

from __future__ import annotations

import os
import weakref
from collections.abc import AsyncGenerator, Coroutine, Generator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, TypeAlias, TypedDict, TypeVar

from . import _native
from ._command import text
from ._errors import ConflictError, InvalidArgumentError
from ._records import CacheStats, Table

if TYPE_CHECKING:
    from typing_extensions import Buffer

Path: TypeAlias = "str | os.PathLike[str]"
Duration: TypeAlias = float | str | timedelta
Servers: TypeAlias = str | Sequence[str] | None
TableKey = TypeVar("TableKey", bound=Table | str)

VARIABLES = {
    "server": "EEVA_SERVER",
    "token": "EEVA_TOKEN",
    "token_file": "EEVA_CLIENT_TOKEN_FILE",
    "tls_ca": "EEVA_CLIENT_TLS_CA",
    "tls_cert": "EEVA_CLIENT_TLS_CERT",
    "tls_key": "EEVA_CLIENT_TLS_KEY",
    "timeout": "EEVA_CLIENT_TIMEOUT",
    "prefer_replicas": "EEVA_CLIENT_PREFER_REPLICAS",
}


class AccessOptions(TypedDict, total=False):
    token: str | None
    token_file: Path | None
    tls_ca: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    prefer_replicas: bool | None


class Options(AccessOptions, total=False):
    cache: int | str | None
    timeout: Duration | None
    reconnect_for: Duration | None
    max_attempts: int | None


def given(options: Mapping[str, object], known: frozenset[str]) -> dict[str, str]:
    """The options that have a value, as text."""
    if unknown := options.keys() - known:
        raise TypeError(f"unknown option {min(unknown)!r}; choose from {', '.join(sorted(known))}")
    if options.get("token") is not None and options.get("token_file") is not None:
        raise InvalidArgumentError("give either token or token_file")
    return {name: text(value) for name, value in options.items() if value is not None}


def new_client(server: Servers, options: Options, is_async: bool) -> _native.Client:
    settings = given({"server": server, **options}, Options.__optional_keys__ | {"server"})
    defaults = {name: value for name, key in VARIABLES.items() if (value := os.environ.get(key))}
    if "token" in settings:
        defaults.pop("token_file", None)
    return _native.Client(defaults | settings, settings.get("cache", "0"), is_async)


def optional_text(value: object) -> str | None:
    return None if value is None else text(value)


def check_finished(result: object) -> None:
    """Refuses the result of a transaction's function whose body has not run."""
    if isinstance(result, (Coroutine, Generator, AsyncGenerator)):
        raise TypeError(
            f"the function returned a {type(result).__name__}, which would run after the commit"
        )


def granted(lease: _native.Lease | None, table: Table) -> _native.Lease:
    if lease is None:
        raise ConflictError(f"the lease of {table.name!r} is already held")
    return lease


def _flush(native: _native.Client) -> None:
    if call := native.flush():
        call.wait()


class BaseClient:
    def __init__(self, native: _native.Client, page_size: int) -> None:
        self._native = native
        self.page_size = page_size
        """The length of every page, in bytes."""
        # A socket that closes with replies unread may lose its last requests.
        weakref.finalize(self, _flush, native)

    def cache_stats(self) -> CacheStats:
        """The counters of this client's cache."""
        return self._native.cache_stats()


class BaseSnapshot:
    def __init__(self, native: _native.Snapshot, page_size: int) -> None:
        self._native = native
        self.page_size = page_size

    @property
    def version(self) -> int:
        """The last commit that the snapshot shows."""
        return self._native.version

    @property
    def time(self) -> datetime | None:
        """When that commit was made, if this is a snapshot of a past moment."""
        return self._native.time

    def close(self) -> None:
        """Lets the server free the old pages that only this snapshot shows."""
        self._native.close()


class BaseTransaction:
    def __init__(self, native: _native.Transaction) -> None:
        self._native = native
        self.page_size = native.page_size
        self.version = native.version
        """The last commit that the transaction's reads show."""

    def write(self, table: Table, page: int, data: Buffer) -> None:
        """Replaces a page with exactly `page_size` bytes. Writing past the end grows the table."""
        self._native.write(table, page, data)

    def resize(self, table: Table, page_count: int) -> None:
        """Truncates the table, or extends it with unwritten pages."""
        self._native.resize(table, page_count)

    def set_length(self, table: Table, length: int) -> None:
        """Resizes the table to hold `length` bytes, which is then its length as a file."""
        self._native.set_length(table, length)

    def discard(self, table: Table, start: int, stop: int) -> None:
        """Makes the pages in `range(start, stop)` unwritten: zeros that take no space."""
        self._native.discard(table, start, stop)

    def rollback(self) -> None:
        """Ends a transaction from `begin`, and writes nothing that it has not committed."""
        self._native.rollback()
