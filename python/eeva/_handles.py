"""The blocking client's transactions, snapshots, scans, watches and leases."""

from __future__ import annotations

import io
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing
from typing import TYPE_CHECKING

from . import _native
from ._common import BaseSnapshot, BaseTransaction, TableKey
from ._file import open_reader
from ._records import Change, Page, Table

if TYPE_CHECKING:
    from typing_extensions import Self


class Transaction(BaseTransaction):
    """Reads from one snapshot, and keeps its writes in memory until the commit.

    As a context manager it commits at the end of its block, or rolls back after an exception.
    """

    def read(self, table: Table, page: int) -> bytes:
        """The page, as this transaction has left it."""
        cached = self._native.read_cached(table, page)
        return cached or self._native.read(table, [page], False).wait()[0]

    def read_many(self, table: Table, pages: Iterable[int], *, scan: bool = False) -> list[bytes]:
        """The pages, in one round trip. `scan` tells the eviction policy that this is a scan."""
        return self._native.read(table, list(pages), scan).wait()

    def page_count(self, table: Table) -> int:
        """The table's length. The commit then conflicts with any other that changes it."""
        return self._native.page_count(table).wait()

    def allocate(self, table: Table) -> int:
        """Returns the number of a page that was not in use, and fills that page with zeros.

        The allocator keeps its state in pages 16 to 31, and leaves pages 0 to 15 to the program.
        """
        return self._native.allocate(table).wait()

    def free(self, table: Table, page: int) -> None:
        """Makes a page from `allocate` available again."""
        self._native.free(table, page).wait()

    def commit(self, *, sync: bool = True) -> int:
        """Applies the changes and returns their version, or raises `ConflictError`."""
        return self._native.commit(sync).wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None and self._native.is_open:
            self.commit()
        self.rollback()


class Snapshot(BaseSnapshot):
    """Every table as of one commit. It ends with its block, or when it is no longer referred to."""

    def table(self, name: str) -> Table:
        """Looks a table up by name."""
        return self._native.table(name).wait()

    def tables(self) -> list[Table]:
        """Every table, oldest first."""
        return self._native.tables().wait()

    def read(self, table: Table, page: int) -> bytes:
        """One page."""
        return self._native.read(table, [page], False).wait()[0]

    def read_many(self, table: Table, pages: Iterable[int], *, scan: bool = False) -> list[bytes]:
        """As `Client.read_many`."""
        return self._native.read(table, list(pages), scan).wait()

    def scan(
        self,
        table: Table,
        start: int = 0,
        stop: int | None = None,
        *,
        newer_than: int | None = None,
    ) -> Generator[Page, None, None]:
        """As `Client.scan`."""
        return scan_pages(self._native.scan(table, start, stop, newer_than).wait())

    def fork(self, table: Table | str, name: str, *, replace: bool = False) -> Table:
        """As `Client.fork`, of the table as it is here. With `replace`, this is a rollback."""
        return self.fork_many({table: name}, replace=replace)[0]

    def fork_many(self, names: Mapping[TableKey, str], *, replace: bool = False) -> list[Table]:
        """As `Client.fork_many`."""
        forks = [(self._find(table), name) for table, name in names.items()]
        return self._native.fork(forks, replace).wait()

    def open(self, table: Table | str) -> io.BufferedReader:
        """Opens the table as a binary file, which can be read until the snapshot is closed."""
        return open_reader(self._native, table, self.page_size, client=None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find(self, table: Table | str) -> Table:
        return self.table(table) if isinstance(table, str) else table


def scan_pages(scan: _native.Scan) -> Generator[Page, None, None]:
    with closing(scan):
        while (pages := scan.next().wait()) is not None:
            yield from pages


class Watch(Iterator[Change]):
    """The changes to some tables, in order. After an exception, iteration can go on."""

    def __init__(self, native: _native.Watch) -> None:
        self._native = native

    def __next__(self) -> Change:
        while (change := self._native.take()) is None:
            call = self._native.receive()
            if call is None or not call.wait():
                raise StopIteration
        return change

    def close(self) -> None:
        """Ends the iteration, even while another thread waits in it."""
        self._native.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Lease:
    """A table's writer lease, which is renewed until it is released or no longer referred to."""

    def __init__(self, native: _native.Lease) -> None:
        self._native = native

    def release(self) -> None:
        """Passes the lease to the next client in the queue."""
        if call := self._native.release():
            call.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
