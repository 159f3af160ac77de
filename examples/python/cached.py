"""Prints the counter of counter.py whenever it changes, reading it through a cache.

Generate the stubs as for counter.py, and then:

    python examples/python/cached.py [HOST:PORT] [TIMES]
"""

import itertools
import sys

import grpc
import page_service_pb2 as pb
from page_service_pb2_grpc import PageServiceStub

TIMEOUT_SECONDS = 10


class CachedTable:
    """Caches the pages read from one table. It serves one transaction at a time."""

    def __init__(self, server: PageServiceStub, table: int) -> None:
        self.server, self.table = server, table
        self.pages: dict[int, bytes] = {}
        self.last = pb.BeginResponse()

    def begin(self) -> int:
        """Starts a transaction, and returns the table's length in its snapshot."""
        query = pb.TableQuery(table=self.table, since=self.last.version)
        request = pb.BeginRequest(tables=[query], run_id=self.last.run_id, few_pages=16)
        self.last = self.server.Begin(request, timeout=TIMEOUT_SECONDS)
        changes = self.last.tables[0]
        if changes.everything:
            self.pages = {}
        if changes.HasField("cut_to"):
            self.pages = {at: data for at, data in self.pages.items() if at < changes.cut_to}
        for written in changes.written:
            self.pages.pop(written.number, None)
        self.pages.update((page.number, page.data) for page in changes.pages)
        return changes.table.page_count

    def read(self, number: int) -> bytes:
        if number not in self.pages:
            request = pb.ReadRequest(table=self.table, pages=[number], snapshot=self.last.snapshot)
            self.pages[number] = self.server.Read(request, timeout=TIMEOUT_SECONDS).pages[0].data
        return self.pages[number]

    def end(self) -> None:
        request = pb.CloseSnapshotRequest(snapshot=self.last.snapshot)
        self.server.CloseSnapshot(request, timeout=TIMEOUT_SECONDS)


def main() -> None:
    address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7411"
    times = int(sys.argv[2]) if len(sys.argv) > 2 else None
    with grpc.insecure_channel(address) as channel:
        server = PageServiceStub(channel)
        create = pb.CreateTableRequest(name="example.counter", if_not_exists=True)
        try:
            counter = CachedTable(server, server.CreateTable(create, TIMEOUT_SECONDS).table.id)
            # The first message comes at once.
            for _ in itertools.islice(server.Watch(pb.WatchRequest(tables=[counter.table])), times):
                page = counter.read(0) if counter.begin() > 0 else b""
                counter.end()
                print(int.from_bytes(page[:8], "little"), flush=True)
        except grpc.RpcError as error:
            sys.exit(f"error: {error.code().name}: {error.details()}")


if __name__ == "__main__":
    main()
