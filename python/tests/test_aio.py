"""The asyncio client."""

import asyncio
import functools
import inspect

import pytest
from conftest import LIMIT, page, paused, value

import eeva


def in_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@pytest.mark.parametrize("name", ["Client", "Transaction", "Snapshot", "Watch", "Lease"])
def test_each_class_has_the_blocking_ones_calls(name):
    def calls(module):
        members = inspect.getmembers(getattr(module, name), inspect.isfunction)
        return {
            name: [(p.name, p.kind, p.default) for p in inspect.signature(call).parameters.values()]
            for name, call in members
            if not name.startswith("_") and name != "open"
        }

    assert calls(eeva.aio) == calls(eeva) != {}


@in_loop
async def test_concurrent_transactions_and_reads(server, table):
    async def add(tx):
        first, second = await asyncio.gather(tx.read(table, 0), tx.read(table, 1))
        tx.write(table, 0, page(value(first) + value(second)))
        return await tx.allocate(table)

    async with await eeva.aio.connect(server.address, cache="1MiB") as client:
        pages = await asyncio.gather(*(client.transact(add, sync=False) for _ in range(30)))
        assert len(set(pages)) == 30
        reads = await asyncio.gather(*(client.read(table, n % 10) for n in range(3000)))
        assert list(map(value, reads)) == [30, *range(1, 10)] * 300


@in_loop
async def test_a_write_during_a_read_is_kept_and_does_not_block_the_loop(server, table):
    client = await eeva.aio.connect(server.address)
    async with await client.begin() as tx:
        with paused(server):
            read = asyncio.create_task(tx.read(table, 1))
            await asyncio.sleep(0.1)
            tx.write(table, 0, page(7))
            assert not read.done()
        assert value(await read) == 1
    assert value(await client.read(table, 0)) == 7


@in_loop
async def test_an_exception_rolls_back(server, table):
    async def failing(tx):
        tx.write(table, 0, page(9))
        await tx.read(table, 99)

    client = await eeva.aio.connect(server.address)
    with pytest.raises(eeva.OutOfRangeError):
        await client.transact(failing)
    assert value(await client.read(table, 0)) == 0


@in_loop
async def test_cancelled_waits_lose_no_change_and_hold_no_lease(server, client, table):
    other = await eeva.aio.connect(server.address)
    async with await other.watch(table) as changes:
        with client.lease(table):
            for wait in [anext(changes), other.lease(table, timeout="10m")]:
                with pytest.raises(asyncio.TimeoutError):
                    await asyncio.wait_for(wait, 0.1)
        async with await other.lease(table, wait=LIMIT):
            await other.write(table, 5, page(0))
        assert (await anext(changes)).written == [5]
    assert [change async for change in changes] == []


@in_loop
async def test_the_catalog_snapshots_and_scans(server, table):
    client = await eeva.aio.connect(server.address)
    await client.create_snapshot("before")
    await client.write(table, 1, page(9))
    await client.rename_table(await client.fork("t", "copy"), "kept")
    async with await client.snapshot("before") as old:
        assert [found.number async for found in old.scan(table, 8)] == [8, 9]
        await old.fork("t", "t", replace=True)
    await client.drop_snapshot("before")
    kept = await client.table("kept")
    assert [value(found.data) async for found in client.scan(kept, 0, 2)] == [0, 9]
    assert await client.read_many(table, [1]) == [page(1)]
    await client.drop_table("kept")
    assert (await client.tables(), await client.named_snapshots()) == ([table], [])
    assert (await client.history()).events[-1].kind == "dropped"
