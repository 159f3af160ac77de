"""The blocking client."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, Literal, TypeVar, overload

from ._command import text
from ._common import (
    BaseClient,
    Duration,
    Options,
    Servers,
    TableKey,
    check_finished,
    granted,
    new_client,
    optional_text,
)
from ._errors import InvalidArgumentError
from ._file import TableWriter, open_reader
from ._handles import Lease, Snapshot, Transaction, Watch, scan_pages
from ._records import History, Info, NamedSnapshot, Page, Table

if TYPE_CHECKING:
    from typing_extensions import Buffer, Self, Unpack

T = TypeVar("T")


def connect(server: Servers = None, **options: Unpack[Options]) -> Client:
    """Connects to `"HOST:PORT"`, or to the writer among `"a:7411,b:7411"`, and follows a failover.

    What is left out comes from the variables that the `eeva` command reads, such as `EEVA_SERVER`.
    Durations are seconds, `timedelta`s or text such as `"500ms"`.

    Options:
        token, token_file: The bearer token.
        tls_ca, tls_cert, tls_key: The authorities to trust; a client certificate and its key.
        prefer_replicas: Read from a replica.
        cache: The size of a cache for transactions, such as `"64MiB"`. There is none by default.
        timeout: The wait for each reply. 60 s by default.
        reconnect_for: How long a call retries after the connection is lost. 5 s by default.
        max_attempts: The most times that `transact` runs its function. 100 by default.
    """
    native = new_client(server, options, is_async=False)
    return Client(native, native.connect().wait())


class Client(BaseClient):
    """A connection, which threads can share. In the child of a `fork`, it connects again."""

    def table(self, name: str, *, create: bool = True) -> Table:
        """Looks a table up by name, and creates it if there is none."""
        return self._native.table(name, create).wait()

    def tables(self) -> list[Table]:
        """Every table, oldest first."""
        return self._native.tables().wait()

    def create_table(self, name: str) -> Table:
        """Creates an empty table, or raises `AlreadyExistsError`."""
        return self._native.create_table(name).wait()

    def rename_table(self, table: Table | str, name: str) -> Table:
        """Gives a table a name that is not taken."""
        return self._native.rename_table(self._find(table), name).wait()

    def drop_table(self, table: Table | str) -> None:
        """Removes a table."""
        self._native.drop_table(self._find(table)).wait()

    def fork(self, table: Table | str, name: str, *, replace: bool = False) -> Table:
        """Copies a table in an instant. With `replace`, a table that has the name gets the copy."""
        return self.fork_many({table: name}, replace=replace)[0]

    def fork_many(self, names: Mapping[TableKey, str], *, replace: bool = False) -> list[Table]:
        """Forks several tables at one commit. `names` has the name of each table's copy."""
        forks = [(self._find(table), name) for table, name in names.items()]
        return self._native.fork(forks, replace).wait()

    def transact(self, function: Callable[[Transaction], T], *, sync: bool = True) -> T:
        """Calls `function` with a transaction, commits, and returns the function's result.

        After a conflict the function runs again, so it should have no other effects. An exception
        rolls back. With `sync=False` the commit does not wait for the disk, and a crash may lose it.
        """
        attempt = self._native.transact().wait()
        while True:
            with closing(attempt):
                try:
                    result = function(Transaction(attempt))
                    check_finished(result)
                except Exception:
                    if (retry := attempt.finish_attempt(True, sync).wait()) is None:
                        raise
                else:
                    if (retry := attempt.finish_attempt(False, sync).wait()) is None:
                        return result
            attempt = retry

    def begin(self) -> Transaction:
        """Starts a transaction that is not retried."""
        return Transaction(self._native.begin().wait())

    def read(self, table: Table, page: int) -> bytes:
        """One page, as of the latest commit."""
        return self._native.read(table, [page], False).wait()[0]

    def read_many(self, table: Table, pages: Iterable[int], *, scan: bool = False) -> list[bytes]:
        """The pages, as of one commit. `scan` tells the eviction policy that this is a scan."""
        return self._native.read(table, list(pages), scan).wait()

    def write(self, table: Table, page: int, data: Buffer) -> None:
        """Replaces one page, in a transaction of its own."""
        self.transact(lambda transaction: transaction.write(table, page, data))

    def sync(self) -> None:
        """Makes the commits with `sync=False` durable.

        Raises `OutcomeUnknownError` if the server restarted or failed over before they were.
        """
        self._native.sync().wait()

    def scan(
        self,
        table: Table,
        start: int = 0,
        stop: int | None = None,
        *,
        newer_than: int | None = None,
    ) -> Generator[Page, None, None]:
        """Streams the pages in `range(start, stop)`, as they are when the iteration begins.

        `newer_than` skips the pages that have not changed since that version, so 0 skips those
        never written.
        """
        return scan_pages(self._native.scan(table, start, stop, newer_than).wait())

    @overload
    def open(self, table: Table | str, mode: Literal["rb"] = "rb") -> io.BufferedReader: ...
    @overload
    def open(self, table: Table | str, mode: Literal["wb"]) -> io.BytesIO: ...
    def open(self, table: Table | str, mode: str = "rb") -> io.BufferedIOBase:
        """Opens a table as a seekable binary file.

        With `"rb"` the file shows one commit. With `"wb"` it is held in memory, and replaces the
        table's contents in one commit when it is closed. Nothing is written if it is closed while
        an exception is being handled, or is never closed.
        """
        if not isinstance(table, (Table, str)):
            raise TypeError(f"expected a Table or its name, not {type(table).__name__}")
        if mode == "rb":
            return open_reader(self.snapshot()._native, table, self.page_size, self._native)
        if mode == "wb":
            return TableWriter(self._native, table)
        raise InvalidArgumentError(f"the mode must be 'rb' or 'wb', not {mode!r}")

    def snapshot(
        self,
        name: str | None = None,
        *,
        at_time: datetime | str | None = None,
        at_version: int | None = None,
    ) -> Snapshot:
        """Opens the latest commit, a named snapshot, or a past moment such as `"10m ago"`."""
        native = self._native.snapshot(name, optional_text(at_time), at_version).wait()
        return Snapshot(native, self.page_size)

    def create_snapshot(self, name: str) -> NamedSnapshot:
        """Keeps the latest commit under a name, until `drop_snapshot`."""
        return self._native.create_snapshot(name).wait()

    def drop_snapshot(self, name: str) -> None:
        """Removes a named snapshot."""
        self._native.drop_snapshot(name).wait()

    def named_snapshots(self) -> list[NamedSnapshot]:
        """Every named snapshot, oldest first."""
        return self._native.named_snapshots().wait()

    def history(self) -> History:
        """How far back `snapshot` can go, and what has happened to the tables."""
        return self._native.history().wait()

    def watch(self, *tables: Table | str) -> Watch:
        """An iterator over the changes to these tables from now on."""
        return Watch(self._native.watch([self._find(table) for table in tables]).wait())

    def lease(
        self, table: Table | str, *, wait: Duration | None = None, timeout: Duration = 10
    ) -> Lease:
        """Queues for the table's writer lease, and raises `ConflictError` after `wait`.

        The server passes the lease on if it has not heard from this process for `timeout`.
        """
        table = self._find(table)
        lease = self._native.lease(table, optional_text(wait), text(timeout)).wait()
        return Lease(granted(lease, table))

    def info(self) -> Info:
        """Asks the server about itself and its latest commit."""
        return self._native.info().wait()

    def stats(self) -> dict[str, int | None]:
        """The server's counters, as in `eeva stats --json`."""
        return dict(json.loads(self._native.stats().wait()))

    def close(self) -> None:
        """Ends the client, with its watches and leases."""
        if call := self._native.close():
            call.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find(self, table: Table | str) -> Table:
        return self.table(table, create=False) if isinstance(table, str) else table
