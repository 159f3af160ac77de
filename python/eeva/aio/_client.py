"""The asyncio client."""

from __future__ import annotations

import inspect
import json
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Mapping
from contextlib import closing
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar, overload

from .._command import text
from .._common import (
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
from .._records import History, Info, NamedSnapshot, Page, Table
from ._calls import run
from ._handles import Lease, Snapshot, Transaction, Watch, scan_pages

if TYPE_CHECKING:
    from typing_extensions import Buffer, Self, Unpack

T = TypeVar("T")


async def connect(server: Servers = None, **options: Unpack[Options]) -> Client:
    """As `eeva.connect`."""
    native = new_client(server, options, is_async=True)
    return Client(native, await run(native.connect()))


class Client(BaseClient):
    """As `eeva.Client`. Any number of calls may be in flight, from any event loops."""

    async def table(self, name: str, *, create: bool = True) -> Table:
        return await run(self._native.table(name, create))

    async def tables(self) -> list[Table]:
        return await run(self._native.tables())

    async def create_table(self, name: str) -> Table:
        return await run(self._native.create_table(name))

    async def rename_table(self, table: Table | str, name: str) -> Table:
        return await run(self._native.rename_table(await self._find(table), name))

    async def drop_table(self, table: Table | str) -> None:
        await run(self._native.drop_table(await self._find(table)))

    async def fork(self, table: Table | str, name: str, *, replace: bool = False) -> Table:
        return (await self.fork_many({table: name}, replace=replace))[0]

    async def fork_many(
        self, names: Mapping[TableKey, str], *, replace: bool = False
    ) -> list[Table]:
        forks = [(await self._find(table), name) for table, name in names.items()]
        return await run(self._native.fork(forks, replace))

    @overload
    async def transact(
        self, function: Callable[[Transaction], Awaitable[T]], *, sync: bool = True
    ) -> T: ...
    @overload
    async def transact(self, function: Callable[[Transaction], T], *, sync: bool = True) -> T: ...
    async def transact(
        self, function: Callable[[Transaction], object], *, sync: bool = True
    ) -> object:
        """As `eeva.Client.transact`. The function's result is awaited, if it can be."""
        attempt = await run(self._native.transact())
        while True:
            with closing(attempt):
                try:
                    result = function(Transaction(attempt))
                    if inspect.isawaitable(result):
                        result = await result
                    check_finished(result)
                except Exception:
                    if (retry := await run(attempt.finish_attempt(True, sync))) is None:
                        raise
                else:
                    if (retry := await run(attempt.finish_attempt(False, sync))) is None:
                        return result
            attempt = retry

    async def begin(self) -> Transaction:
        return Transaction(await run(self._native.begin()))

    async def read(self, table: Table, page: int) -> bytes:
        return (await run(self._native.read(table, [page], False)))[0]

    async def read_many(
        self, table: Table, pages: Iterable[int], *, scan: bool = False
    ) -> list[bytes]:
        return await run(self._native.read(table, list(pages), scan))

    async def write(self, table: Table, page: int, data: Buffer) -> None:
        await self.transact(lambda transaction: transaction.write(table, page, data))

    async def sync(self) -> None:
        await run(self._native.sync())

    def scan(
        self,
        table: Table,
        start: int = 0,
        stop: int | None = None,
        *,
        newer_than: int | None = None,
    ) -> AsyncGenerator[Page, None]:
        return scan_pages(self._native.scan(table, start, stop, newer_than))

    async def snapshot(
        self,
        name: str | None = None,
        *,
        at_time: datetime | str | None = None,
        at_version: int | None = None,
    ) -> Snapshot:
        native = await run(self._native.snapshot(name, optional_text(at_time), at_version))
        return Snapshot(native, self.page_size)

    async def create_snapshot(self, name: str) -> NamedSnapshot:
        return await run(self._native.create_snapshot(name))

    async def drop_snapshot(self, name: str) -> None:
        await run(self._native.drop_snapshot(name))

    async def named_snapshots(self) -> list[NamedSnapshot]:
        return await run(self._native.named_snapshots())

    async def history(self) -> History:
        return await run(self._native.history())

    async def watch(self, *tables: Table | str) -> Watch:
        return Watch(await run(self._native.watch([await self._find(table) for table in tables])))

    async def lease(
        self, table: Table | str, *, wait: Duration | None = None, timeout: Duration = 10
    ) -> Lease:
        table = await self._find(table)
        lease = await run(self._native.lease(table, optional_text(wait), text(timeout)))
        return Lease(granted(lease, table))

    async def info(self) -> Info:
        return await run(self._native.info())

    async def stats(self) -> dict[str, int | None]:
        return dict(json.loads(await run(self._native.stats())))

    async def close(self) -> None:
        if call := self._native.close():
            await run(call)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _find(self, table: Table | str) -> Table:
        return await self.table(table, create=False) if isinstance(table, str) else table
