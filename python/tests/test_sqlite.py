"""SQLite through the wheel's extension."""

import sqlite3
import subprocess

import pytest
from conftest import output

import eeva


@pytest.mark.parametrize("name", ["shop", "a b/ü?mode=memory&x=%41#'\"", "//host/path"])
def test_a_database_is_the_table_of_exactly_its_name(server, client, name):
    database = eeva.sqlite.connect(name, server.address, isolation_level=None, timeout=1)
    assert type(database) is sqlite3.Connection
    database.execute("CREATE TABLE t AS SELECT 7")
    assert [table.name for table in client.tables()] == [name]
    client.create_snapshot("a & b")
    database.execute("DELETE FROM t")
    old = eeva.sqlite.connect(name, server.address, snapshot="a & b", eeva_timeout=90.5)
    assert old.execute("SELECT * FROM t").fetchall() == [(7,)]


def test_failures_name_their_cause(server):
    for error, words, name, options in [
        (sqlite3.OperationalError, "no table named", "missing", {"mode": "ro"}),
        (sqlite3.OperationalError, "page_cache", "db", {"page_cache": "lots"}),
        (TypeError, "foreign_keys", "db", {"foreign_keys": True}),
        (ValueError, "can't be the name", ":memory:", {}),
        (ValueError, "can't be the name", "", {}),
        (ValueError, "mode must be", "db", {"mode": "memory"}),
    ]:
        with pytest.raises(error, match=words):
            eeva.sqlite.connect(name, server.address, **options)
    eeva.sqlite.connect("db", server.address).executescript("CREATE TABLE t(x)").connection.close()
    server.kill()
    with pytest.raises(sqlite3.OperationalError, match="cannot connect"):
        eeva.sqlite.connect("db", server.address)


def test_a_uri_has_no_token():
    with pytest.raises(ValueError, match="token_file"):
        eeva.sqlite.uri("db", token="secret")


def test_a_python_that_cannot_load_extensions_is_told_so():
    source = """
        import eeva, sqlite3, types
        sqlite3.connect = lambda *_: types.SimpleNamespace(close=lambda: None)
        try:
            eeva.sqlite.connect("db")
        except sqlite3.NotSupportedError as error:
            print(error)
    """
    assert output(source).startswith("this Python can't load SQLite extensions")


def test_the_shell_loads_the_wheels_extension(server):
    uri = eeva.sqlite.uri("db", server.address)
    steps = [f".load {eeva.sqlite.extension_path}", f".open '{uri}'", "CREATE TABLE t AS SELECT 7"]
    subprocess.run(["sqlite3", ":memory:", *steps], check=True)
    assert sqlite3.connect(uri, uri=True).execute("SELECT * FROM t").fetchall() == [(7,)]
