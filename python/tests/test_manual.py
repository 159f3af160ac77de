"""The code of the manual and the B+tree example, run as it is written."""

import random
import re
import runpy
from concurrent.futures import ThreadPoolExecutor

from conftest import REPOSITORY, output

BTREE = REPOSITORY / "examples" / "python" / "btree.py"
USE_THE_DATABASES = """
import django, django.conf, django.db
django.conf.settings.configure(DATABASES=DATABASES, INSTALLED_APPS=["django.contrib.contenttypes"])
django.setup()
from django.contrib.contenttypes.models import ContentType
from django.core.management import call_command
call_command("migrate", verbosity=0)
with django.db.transaction.atomic():
    ContentType.objects.create(app_label="shop", model="tea")
with engine.begin() as connection:
    query = "SELECT count FROM stock JOIN django_content_type ON model = item"
    print(connection.scalar(sqlalchemy.text(query)))
"""


def code_of(name):
    text = (REPOSITORY / name).read_text()
    return "".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def test_the_readme():
    code = code_of("README.md")
    assert len(code.splitlines()) <= 5
    assert output(code) == "b'hello'"


def test_the_manual_with_django_and_sqlalchemy():
    assert output(code_of("docs/python.md") + USE_THE_DATABASES).endswith("\n12")


def test_the_btree_example_runs():
    assert len(BTREE.read_text().splitlines()) < 100
    assert output(BTREE.read_text(), "store") == str(b"%d" % 1234**2)


def test_the_btree_matches_a_dict_under_concurrent_writers(client):
    tree = runpy.run_path(BTREE)["BTree"]
    table = client.table("tree")
    client.transact(lambda tx: tree(tx, table).create())

    def write(seed):
        rng, written = random.Random(seed), {}
        for _ in range(150):
            key = b"%03d %d" % (rng.randrange(120), seed) * 100
            data = written[key] = rng.randbytes(rng.randrange(500))
            client.transact(lambda tx, k=key, d=data: tree(tx, table).put(k, d), sync=False)
        return written

    with ThreadPoolExecutor(4) as threads:
        model = dict(item for written in threads.map(write, range(4)) for item in written.items())
    with client.begin() as tx:
        stored = tree(tx, table)
        assert not stored.load(stored.load(0)[2][0])[0], "the tree has three levels"
        assert list(stored.items(b"05")) == sorted(
            item for item in model.items() if item[0] > b"05"
        )
        assert all(stored.get(key) == data for key, data in model.items())
        assert stored.get(b"missing") is None
