"""Durable, transactional pages: a client of the eeva page server, and the server itself.

import eeva

with eeva.serve("data") as server, eeva.connect(server.address) as client:
    table = client.table("notes")
    client.transact(lambda tx: tx.write(table, 0, b"hello".ljust(client.page_size)))
    print(client.read(table, 0).rstrip())

`eeva.aio` has the client for asyncio, and `eeva.sqlite` keeps SQLite databases on a server.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _native
from ._client import Client, connect
from ._errors import (
    AccessError,
    AlreadyExistsError,
    ConflictError,
    DataLossError,
    Error,
    InvalidArgumentError,
    NotFoundError,
    OutcomeUnknownError,
    OutOfRangeError,
    ResourceExhaustedError,
    SnapshotExpiredError,
    StoreChangedError,
    UnavailableError,
)
from ._handles import Lease, Snapshot, Transaction, Watch
from ._records import CacheStats, Change, Event, History, Info, NamedSnapshot, Page, Table
from ._server import Server, serve
from ._simulator import simulate

__version__ = _native.VERSION
__all__ = [
    "AccessError",
    "AlreadyExistsError",
    "CacheStats",
    "Change",
    "Client",
    "ConflictError",
    "DataLossError",
    "Error",
    "Event",
    "History",
    "Info",
    "InvalidArgumentError",
    "Lease",
    "NamedSnapshot",
    "NotFoundError",
    "OutOfRangeError",
    "OutcomeUnknownError",
    "Page",
    "ResourceExhaustedError",
    "Server",
    "Snapshot",
    "SnapshotExpiredError",
    "StoreChangedError",
    "Table",
    "Transaction",
    "UnavailableError",
    "Watch",
    "aio",
    "connect",
    "serve",
    "simulate",
    "sqlite",
]

if TYPE_CHECKING:
    from . import aio, sqlite
else:
    # asyncio is slow to import, and some builds of Python lack sqlite3.
    def __getattr__(name: str) -> ModuleType:
        if name in ("aio", "sqlite"):
            return importlib.import_module(f"eeva.{name}")
        raise AttributeError(f"module 'eeva' has no attribute {name!r}")
