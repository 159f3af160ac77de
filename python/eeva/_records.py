"""The values that calls return. The native module fills their fields by position."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal, NamedTuple


@dataclass(frozen=True)
class Table:
    """A table, as it was when it was looked up. It stays valid as the table changes."""

    id: int
    name: str = field(compare=False)
    page_count: int = field(compare=False)
    version: int = field(compare=False)
    """The last commit that changed the table."""
    length: int | None = field(compare=False)
    """The length in bytes, if the table ends within its last page."""
    store_id: bytes = field(repr=False)


class Page(NamedTuple):
    """A page of a scan."""

    number: int
    version: int
    """The last commit that wrote the page, or 0 if it is unwritten."""
    data: bytes


@dataclass(frozen=True)
class Change:
    """What has happened to a watched table since the last report."""

    version: int
    """The watch has reported every commit up to this one."""
    table_id: int
    table: Table | None
    """`None` if the table has been dropped."""
    written: list[int]
    changed_from: int | None
    """Any page from this one on may have changed too, as after a truncation or a restart."""


@dataclass(frozen=True)
class NamedSnapshot:
    """A snapshot that the store keeps until it is dropped."""

    name: str
    version: int
    created: datetime


@dataclass(frozen=True)
class Event:
    """Something that happened to a table. The state before it is that of `version - 1`."""

    kind: Literal["created", "forked", "replaced", "renamed", "dropped"]
    version: int
    time: datetime
    table_id: int
    name: str
    source: str | None
    """The source of a fork or a replacement, or the name before a rename."""


@dataclass(frozen=True)
class History:
    """How far back a store can go, and what has happened to its tables."""

    retain: timedelta
    oldest_version: int | None
    oldest_time: datetime | None
    events: list[Event]


@dataclass(frozen=True)
class Info:
    """The server that a client reads from."""

    page_size: int
    version: int
    """The latest commit."""
    server_version: str
    policy: str
    is_replica: bool


@dataclass(frozen=True)
class CacheStats:
    """What a client's cache has done, and the size of the pages that it holds."""

    hits: int
    misses: int
    bytes: int
