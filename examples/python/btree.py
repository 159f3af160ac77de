"""A transactional B+tree of byte strings, which any number of threads and processes can share.

pip install .
python examples/python/btree.py DIR
"""

import bisect
import itertools
import marshal
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import eeva

ROOT = 0
# Whether it is a leaf; its sorted keys; and for each key its value, or the page of the subtree that
# starts at that key.
Node = tuple[bool, list[bytes], list[Any]]


class BTree:
    """The tree in `table`, as one transaction sees it."""

    def __init__(self, tx: eeva.Transaction, table: eeva.Table) -> None:
        self.tx, self.table = tx, table

    def create(self) -> None:
        if self.tx.page_count(self.table) == 0:
            self.store(ROOT, (True, [], []))

    def get(self, key: bytes) -> bytes | None:
        found = next(self.items(key), None)
        return found[1] if found and found[0] == key else None

    def items(self, start: bytes = b"", page: int = ROOT) -> Iterator[tuple[bytes, bytes]]:
        """The keys from `start` on, in order, with their values."""
        is_leaf, keys, values = self.load(page)
        if is_leaf:
            yield from list(zip(keys, values, strict=True))[bisect.bisect_left(keys, start) :]
        else:
            for child in values[max(bisect.bisect_right(keys, start) - 1, 0) :]:
                yield from self.items(start, child)

    def put(self, key: bytes, value: bytes) -> None:
        if len(key) + len(value) > self.tx.page_size // 8:
            raise ValueError("a key and its value must fit in an eighth of a page")
        if right := self.insert(ROOT, key, value):
            # The root never moves, so its left half goes to a new page too.
            left = self.store(self.tx.allocate(self.table), self.load(ROOT))
            self.store(ROOT, (False, [b"", right[0]], [left, right[1]]))

    def insert(self, page: int, key: bytes, value: Any) -> tuple[bytes, int] | None:
        """If the node splits, returns the first key and the page of its right half."""
        is_leaf, keys, values = self.load(page)
        slot = bisect.bisect_right(keys, key)
        if not is_leaf:
            if not (right := self.insert(values[slot - 1], key, value)):
                return None
            key, value = right
        start = slot - 1 if slot and keys[slot - 1] == key else slot
        keys[start:slot], values[start:slot] = [key], [value]
        sizes = [len(marshal.dumps(entry)) for entry in zip(keys, values, strict=True)]
        if sum(sizes) < self.tx.page_size - 16:
            self.store(page, (is_leaf, keys, values))
            return None
        half = bisect.bisect(list(itertools.accumulate(sizes)), sum(sizes) // 2)
        self.store(page, (is_leaf, keys[:half], values[:half]))
        new_page = self.tx.allocate(self.table)
        return keys[half], self.store(new_page, (is_leaf, keys[half:], values[half:]))

    def load(self, page: int) -> Node:
        node: Node = marshal.loads(self.tx.read(self.table, page))
        return node

    def store(self, page: int, node: Node) -> int:
        self.tx.write(self.table, page, marshal.dumps(node).ljust(self.tx.page_size, b"\0"))
        return page


def main() -> None:
    with eeva.serve(sys.argv[1]) as server, eeva.connect(server.address, cache="64MiB") as client:
        table = client.table("squares")
        client.transact(lambda tx: BTree(tx, table).create())

        def add_hundred(start: int, tx: eeva.Transaction) -> None:
            for number in range(start, start + 100):
                BTree(tx, table).put(b"%d" % number, b"%d" % number**2)

        batches = [partial(add_hundred, start) for start in range(0, 2000, 100)]
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(client.transact, batches))
        print(client.transact(lambda tx: BTree(tx, table).get(b"1234")))


if __name__ == "__main__":
    main()
