"""The asyncio client's transactions, snapshots, scans, watches and leases."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING

from .. import _native
from .._common import BaseSnapshot, BaseTransaction, TableKey
from .._records import Change, Page, Table
from ._calls import run

if TYPE_CHECKING:
    from typing_extensions import Self


class Transaction(BaseTransaction):
    """As `eeva.Transaction`. Its calls run one at a time, so batch reads with `read_many`."""

    async def read(self, table: Table, page: int) -> bytes:
        cached = self._native.read_cached(table, page)
        return cached or (await run(self._native.read(table, [page], False)))[0]

    async def read_many(
        self, table: Table, pages: Iterable[int], *, scan: bool = False
    ) -> list[bytes]:
        return await run(self._native.read(table, list(pages), scan))

    async def page_count(self, table: Table) -> int:
        return await run(self._native.page_count(table))

    async def allocate(self, table: Table) -> int:
        return await run(self._native.allocate(table))

    async def free(self, table: Table, page: int) -> None:
        await run(self._native.free(table, page))

    async def commit(self, *, sync: bool = True) -> int:
        return await run(self._native.commit(sync))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, *_: object) -> None:
        if kind is None and self._native.is_open:
            await self.commit()
        self.rollback()


class Snapshot(BaseSnapshot):
    """As `eeva.Snapshot`."""

    async def table(self, name: str) -> Table:
        return await run(self._native.table(name))

    async def tables(self) -> list[Table]:
        return await run(self._native.tables())

    async def read(self, table: Table, page: int) -> bytes:
        return (await run(self._native.read(table, [page], False)))[0]

    async def read_many(
        self, table: Table, pages: Iterable[int], *, scan: bool = False
    ) -> list[bytes]:
        return await run(self._native.read(table, list(pages), scan))

    def scan(
        self,
        table: Table,
        start: int = 0,
        stop: int | None = None,
        *,
        newer_than: int | None = None,
    ) -> AsyncGenerator[Page, None]:
        return scan_pages(self._native.scan(table, start, stop, newer_than))

    async def fork(self, table: Table | str, name: str, *, replace: bool = False) -> Table:
        return (await self.fork_many({table: name}, replace=replace))[0]

    async def fork_many(
        self, names: Mapping[TableKey, str], *, replace: bool = False
    ) -> list[Table]:
        forks = [(await self._find(table), name) for table, name in names.items()]
        return await run(self._native.fork(forks, replace))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def _find(self, table: Table | str) -> Table:
        return await self.table(table) if isinstance(table, str) else table


async def scan_pages(call: _native.Call[_native.Scan]) -> AsyncGenerator[Page, None]:
    with closing(await run(call)) as scan:
        while (pages := await run(scan.next())) is not None:
            for page in pages:
                yield page


class Watch(AsyncIterator[Change]):
    """As `eeva.Watch`. No change is lost if a wait is cancelled."""

    def __init__(self, native: _native.Watch) -> None:
        self._native = native

    async def __anext__(self) -> Change:
        while (change := self._native.take()) is None:
            call = self._native.receive()
            if call is None or not await run(call):
                raise StopAsyncIteration
        return change

    def close(self) -> None:
        self._native.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class Lease:
    """As `eeva.Lease`. It is renewed even while the event loop is busy."""

    def __init__(self, native: _native.Lease) -> None:
        self._native = native

    async def release(self) -> None:
        if call := self._native.release():
            await run(call)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.release()
