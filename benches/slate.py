"""SlateDB as a peer, on the S3 server that the AWS_* variables name."""

import asyncio
import contextlib
import ctypes
import importlib
import os
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from rig import PAGE_BYTES
from seaweed import BUCKET

BATCH_VALUES = 256
binding: Any = importlib.import_module("slatedb.uniffi._slatedb_uniffi.slatedb")


def write_at_once(self: Any, value: bytes) -> None:
    with self._reserve(len(value)):
        start = ctypes.addressof(self.rbuf.data.contents) + self.rbuf.len
        ctypes.memmove(start, value, len(value))


# The binding copies values byte by byte, which would make the peer seven times slower than it is.
binding._UniffiRustBufferBuilder.write = write_at_once


@contextlib.asynccontextmanager
async def opened(path: str) -> AsyncIterator[Any]:
    settings = binding.Settings.default()
    settings.set("flush_interval", '"5ms"')
    builder = binding.DbBuilder(path, binding.ObjectStore.resolve(f"s3://{BUCKET}"))
    builder.with_settings(settings)
    database = await builder.build()
    try:
        yield database
    finally:
        await database.shutdown()


def key(number: int) -> bytes:
    return number.to_bytes(8, "big")


async def calls_per_second(call: Callable[[], Awaitable[None]], depth: int, time_: float) -> float:
    began = time.monotonic()

    async def repeat() -> int:
        calls = 0
        while time.monotonic() < began + time_:
            await call()
            calls += 1
        return calls

    return sum(await asyncio.gather(*(repeat() for _ in range(depth)))) / (time.monotonic() - began)


async def commits_per_second(path: str, writers: int, seconds: float) -> float:
    value = os.urandom(PAGE_BYTES)
    async with opened(path) as database:

        async def commit() -> None:
            await (await database.put(key(random.randrange(1024)), value)).await_durable()

        await calls_per_second(commit, writers, 1)
        return await calls_per_second(commit, writers, seconds)


async def loaded_bytes_per_second(path: str, values: int) -> float:
    """Until all is durable, which is before it has been sorted into tables."""
    pages = [os.urandom(PAGE_BYTES) for _ in range(BATCH_VALUES)]
    async with opened(path) as database:
        began = time.monotonic()
        for first in range(0, values, BATCH_VALUES):
            batch = binding.WriteBatch()
            for number, page in enumerate(pages, first):
                batch.put(key(number), page)
            written = await database.write(batch)
        await written.await_durable()
        return values * PAGE_BYTES / (time.monotonic() - began)


async def cold_gets_per_second(path: str, values: int, depth: int, seconds: float) -> float:
    async with opened(path) as database:

        async def get() -> None:
            assert len(await database.get(key(random.randrange(values)))) == PAGE_BYTES

        return await calls_per_second(get, depth, seconds)
