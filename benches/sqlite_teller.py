"""A SQLite writer for chaos.py: `sqlite_teller.py LIBRARY SERVERS NAME`.

It makes transfers until stdin ends, and prints each as JSON. Under the name `setup` it only makes
the tables, and under `books` it only prints what they hold.
"""

import itertools
import json
import random
import select
import sqlite3
import sys

ACCOUNTS = 200


def say(**fields: object) -> None:
    print(json.dumps(fields), flush=True)


def transfer(database: sqlite3.Connection, name: str) -> None:
    amount = random.randint(1, 99)
    database.execute("BEGIN IMMEDIATE")
    for step in (amount, -amount):
        change = "UPDATE accounts SET balance = balance + ? WHERE id = ?"
        database.execute(change, (step, random.randrange(ACCOUNTS)))
    database.execute("INSERT INTO done VALUES (?)", (name,))
    database.execute("COMMIT")


def total(database: sqlite3.Connection) -> int:
    return int(database.execute("SELECT sum(balance) FROM accounts").fetchone()[0])


def work(database: sqlite3.Connection, name: str) -> None:
    for round_ in itertools.count():
        if select.select([sys.stdin], [], [], 0.02)[0]:
            return
        try:
            transfer(database, f"{name}-{round_}")
            say(kind="sql", id=f"{name}-{round_}")
            say(kind="sql sum", sum=total(database))
        except sqlite3.OperationalError as error:
            # Busy means that the transaction has to start again, as any program must expect.
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                say(kind="sql failure", error=error.sqlite_errorname)
            database.rollback()


def main(library: str, servers: str, name: str) -> None:
    loader = sqlite3.connect(":memory:")
    loader.enable_load_extension(True)
    loader.load_extension(library)
    uri = f"file:bank.sqlite?vfs=eeva&server={servers}"
    database = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=60)
    if name == "setup":
        database.executescript(
            "BEGIN; CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, filler); CREATE TABLE done(id);"
        )
        rows = [(number,) for number in range(ACCOUNTS)]
        database.executemany("INSERT INTO accounts VALUES (?, 0, zeroblob(500))", rows)
        database.execute("COMMIT")
    elif name == "books":
        done = [row[0] for row in database.execute("SELECT id FROM done")]
        (integrity,) = database.execute("PRAGMA integrity_check").fetchone()
        say(kind="sql books", done=done, integrity=integrity)
        say(kind="sql sum", sum=total(database))
    else:
        work(database, name)


if __name__ == "__main__":
    main(*sys.argv[1:])
