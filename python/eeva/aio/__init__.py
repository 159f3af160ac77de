"""The client for asyncio. Each call is that of `eeva.Client`, awaited if it may wait for the server.

async with await eeva.aio.connect("127.0.0.1:7411") as client:
    table = await client.table("notes")
    pages = await asyncio.gather(*(client.read(table, page) for page in range(100)))
"""

from ._client import Client, connect
from ._handles import Lease, Snapshot, Transaction, Watch

__all__ = ["Client", "Lease", "Snapshot", "Transaction", "Watch", "connect"]
