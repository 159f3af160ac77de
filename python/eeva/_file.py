"""A table as a binary file."""

from __future__ import annotations

import errno
import io
import os
import sys
import warnings
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from . import _native
from ._errors import NotFoundError, SnapshotExpiredError
from ._records import Table

if TYPE_CHECKING:
    from typing_extensions import Buffer

BUFFER_BYTES = 32 << 10
# A read of this size counts as a scan for the eviction policy.
SCAN_BYTES = 64 << 10
MAX_READ_BYTES = 4 << 20


def open_reader(
    snapshot: _native.Snapshot,
    table: Table | str,
    page_size: int,
    client: _native.Client | None,
) -> io.BufferedReader:
    """With a `client`, the file owns its snapshot, and replaces it if it expires."""
    reader = TableReader(snapshot, find(snapshot, table), page_size, client)
    return io.BufferedReader(reader, max(BUFFER_BYTES, page_size))


def find(snapshot: _native.Snapshot, table: Table | str) -> Table:
    """The table as the snapshot shows it, where it may have another name."""
    if isinstance(table, str):
        return snapshot.table(table).wait()
    with suppress(NotFoundError):
        if (found := snapshot.table(table.name).wait()) == table:
            return found
    for found in snapshot.tables().wait():
        if found == table:
            return found
    raise NotFoundError(f"there is no table with the id of {table.name!r}")


class TableReader(io.RawIOBase):
    mode = "rb"

    def __init__(
        self,
        snapshot: _native.Snapshot,
        table: Table,
        page_size: int,
        client: _native.Client | None,
    ) -> None:
        self._snapshot = snapshot
        self._client = client
        self._table = table
        self._page_size = page_size
        self._length = table.page_count * page_size if table.length is None else table.length
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._length}
        if whence not in origins or origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Buffer, /) -> int:
        target = memoryview(buffer).cast("B")
        count = min(len(target), self._length - self._position, MAX_READ_BYTES)
        if count <= 0:
            return 0
        first, skipped = divmod(self._position, self._page_size)
        last = (self._position + count - 1) // self._page_size
        data = b"".join(self._read(list(range(first, last + 1)), is_scan=count >= SCAN_BYTES))
        target[:count] = memoryview(data)[skipped : skipped + count]
        self._position += count
        return count

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(MAX_READ_BYTES), b""))

    def close(self) -> None:
        if self._client is not None:
            self._snapshot.close()
        super().close()

    def _read(self, pages: list[int], is_scan: bool) -> list[bytes]:
        try:
            return self._snapshot.read(self._table, pages, is_scan).wait()
        except SnapshotExpiredError:
            if self._client is None:
                raise
        snapshot = self._client.snapshot(None, None, None).wait()
        if find(snapshot, self._table).version != self._table.version:
            raise SnapshotExpiredError(
                "the file's snapshot has ended, and the table has changed since; open it again"
            )
        self._snapshot = snapshot
        return snapshot.read(self._table, pages, is_scan).wait()


class TableWriter(io.BytesIO):
    mode = "wb"

    def __init__(self, client: _native.Client, table: Table | str) -> None:
        super().__init__()
        self._client = client
        self._table = table
        self._process = os.getpid()
        self._exception_at_open = sys.exc_info()[1]
        self._is_collected = False

    def close(self) -> None:
        """Commits. If that fails, the file stays open, and the call can be made again."""
        exception = sys.exc_info()[1]
        if not self._is_pending():
            super().close()
        elif self._is_collected:
            self._abandon("it was never closed")
        elif exception is not None and exception is not self._exception_at_open:
            # A wrapper's `with` block or a `finally` is cleaning up, so the contents may be partial.
            self._abandon(f"it was closed during a {type(exception).__name__}")
            # Cleanup goes on as it would have, and a handler can't take this for a success.
            raise exception
        else:
            self._commit()
            super().close()

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None and self._is_pending():
                self._commit()
        finally:
            super().close()

    def __del__(self) -> None:
        self._is_collected = True
        self.close()

    def _dealloc_warn(self, wrapper: object) -> None:
        """The wrappers in `io` call this before `close` when they are collected."""
        self._is_collected = True

    def _is_pending(self) -> bool:
        # A forked child must not commit its copy.
        return not self.closed and self._process == os.getpid()

    def _abandon(self, reason: str) -> None:
        super().close()
        name = self._table if isinstance(self._table, str) else self._table.name
        warnings.warn(f"{name!r} was not written, since {reason}", RuntimeWarning, stacklevel=3)

    def _commit(self) -> None:
        table = self._table
        if isinstance(table, str):
            table = self._client.table(table, True).wait()
        contents = self.getvalue()
        with closing(self._client.begin().wait()) as transaction:
            size = transaction.page_size
            zeros = bytes(size)
            transaction.resize(table, 0)
            for number, start in enumerate(range(0, len(contents), size)):
                page = contents[start : start + size].ljust(size, b"\0")
                if page != zeros:
                    transaction.write(table, number, page)
            transaction.set_length(table, len(contents))
            transaction.commit(True).wait()
