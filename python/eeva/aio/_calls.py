"""Awaits a native call, which runs on its connection's thread."""

from __future__ import annotations

import asyncio
import itertools
from typing import TypeVar
from weakref import WeakKeyDictionary

from .. import _native

T = TypeVar("T")


class _Waiters:
    """The calls that one event loop awaits."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.completions = _native.Completions()
        self.futures: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self.completions.fileno(), self._wake)

    def _wake(self) -> None:
        for key in self.completions.take():
            future = self.futures.get(key)
            if future is not None and not future.done():
                future.set_result(None)


_waiters: WeakKeyDictionary[asyncio.AbstractEventLoop, _Waiters] = WeakKeyDictionary()
_keys = itertools.count()


async def run(call: _native.Call[T]) -> T:
    loop = asyncio.get_running_loop()
    waiters = _waiters.get(loop) or _waiters.setdefault(loop, _Waiters(loop))
    key = next(_keys)
    waiters.futures[key] = loop.create_future()
    try:
        call.start(waiters.completions, key)
        await waiters.futures[key]
        return call.result()
    finally:
        del waiters.futures[key]
        call.cancel()
