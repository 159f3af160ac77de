"""Tables as files."""

import io
import os
import random
import zipfile

import pyarrow.parquet
import pytest
from conftest import PAGE_SIZE

import eeva


@pytest.mark.parametrize("length", [0, 1, PAGE_SIZE, 5_000_001])
def test_seeks_and_reads_match_a_local_file(client, tmp_path, length):
    rng = random.Random(length)
    contents = (rng.randbytes(20_000) + bytes(30_000)) * (length // 50_000 + 1)
    (tmp_path / "local").write_bytes(contents[:length])
    with client.open("file", "wb") as file:
        file.write(contents[:length])
    with client.open("file") as ours, open(tmp_path / "local", "rb") as local:
        assert ours.read() == local.read()
        for _ in range(200):
            offset = rng.randrange(length + 10)
            origin, whence = rng.choice([(0, 0), (local.tell(), 1), (length, os.SEEK_END)])
            assert ours.seek(offset - origin, whence) == local.seek(offset - origin, whence)
            count = rng.choice([0, 1, 9000, 70_000])
            assert (ours.read(count), ours.readline()) == (local.read(count), local.readline())
        with pytest.raises(OSError, match="Invalid argument"):
            ours.seek(-1)


def test_a_reader_shows_one_commit_and_a_failed_writer_changes_nothing(client):
    with client.open("file", "wb") as file:
        file.write(b"first" * 9000)
    table = client.table("file")
    reader, snapshot = client.open(table), client.snapshot()
    with pytest.raises(KeyError), client.open(table, "wb") as file:
        file.write(b"half")
        raise KeyError
    assert client.open(table).read() == b"first" * 9000
    with client.open(table, "wb") as file:
        file.write(b"second")
    client.rename_table(table, "renamed")
    assert reader.read() == snapshot.open("file").read() == b"first" * 9000
    assert client.open(table).read() == b"second"
    with pytest.raises(eeva.NotFoundError):
        client.open("file")


@pytest.mark.parametrize("wrap", [lambda file: file, io.BufferedWriter, pyarrow.output_stream])
def test_only_a_file_that_is_closed_without_an_exception_is_written(client, wrap):
    file = wrap(client.open("file", "wb"))
    file.write(b"whole")
    file.close()

    def close_in_a_handler(name):
        file = wrap(client.open(name, "wb"))
        try:
            file.write(b"half")
            raise KeyError
        except KeyError:
            file.close()

    for name in ("file", "new"):
        with pytest.warns(RuntimeWarning, match="KeyError"), pytest.raises(KeyError):
            close_in_a_handler(name)
    assert client.open("file").read() == b"whole"
    assert len(client.tables()) == 1


def test_a_file_that_is_never_closed_is_not_written(client):
    with pytest.warns(RuntimeWarning, match="never closed"):
        client.open("file", "wb").write(b"half")
    with pytest.warns(RuntimeWarning, match="never closed"):
        io.TextIOWrapper(client.open("file", "wb")).write("half")
    assert client.tables() == []


def test_pyarrow_fetches_only_the_column_that_it_reads(client):
    columns = {name: random.Random(name).sample(range(10**9), 100_000) for name in "abcdefgh"}
    with client.open("data", "wb") as file:
        pyarrow.parquet.write_table(pyarrow.table(columns), file)

    def pages_read():
        stats = client.stats()
        return sum(stats[key] for key in ("get_hits", "get_misses", "scan_hits", "scan_misses"))

    before = pages_read()
    with client.open("data") as file:
        assert pyarrow.parquet.read_table(file, columns=["c"]).to_pydict() == {"c": columns["c"]}
    assert pages_read() - before < client.table("data").page_count / 4


def test_a_writer_can_seek(client):
    with client.open("zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("note", "hello")
    assert zipfile.ZipFile(client.open("zip")).read("note") == b"hello"
