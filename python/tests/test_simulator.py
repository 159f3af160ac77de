"""The simulator."""

import gzip

import numpy
import pandas
import pyarrow
import pytest

import eeva

PAGES = [1, 2, 1, 3, 1, 2]


def misses(requests):
    (row,) = eeva.simulate(requests, "lru", 2)
    return row["requests"], row["misses"]


def test_every_form_of_request_gives_the_same_result(tmp_path):
    path = tmp_path / "-trace.csv.gz"
    path.write_bytes(gzip.compress("\r\n".join(map(str, ["\ufeffpage", *PAGES])).encode()))
    keys = {1: "# one", 2: 'a,"b"', 3: "key"}
    frame = pandas.DataFrame({"page": PAGES, "op": "get", "at": pandas.Timestamp(0), "note": None})
    for requests in [
        PAGES,
        iter(PAGES),
        numpy.array(PAGES),
        [keys[page] for page in PAGES],
        [(page, 0) for page in PAGES],
        [("get", f"table {page}", 0) for page in PAGES],
        frame,
        frame.to_dict("list"),
        pyarrow.table(frame),
        frame["page"],
        frame.to_dict("records"),
        frame.itertuples(index=False),
        path,
        path.name,
    ]:
        assert misses(requests) == (6, 4), requests


def test_keys_that_differ_in_any_way_are_different_pages():
    keys = ["a", " a", "'a'", "a\n", "", "%", "%20a", ",", "key", "# a", "é"]
    assert misses(keys) == misses([(key, 0) for key in keys]) == (len(keys), len(keys))


def test_the_rows_make_a_data_frame():
    requests = [(op, "t", page) for page in range(100) for op in ("scan", "write")]
    frame = pandas.DataFrame(eeva.simulate(requests, frames=numpy.array([5, 10]), partitions=2))
    assert {"lru", "eeva-seq", "belady"} <= set(frame["policy"])
    assert set(frame["frames"]) == {5, 10}
    assert set(frame["scan_misses"]) == {100}


@pytest.mark.parametrize(
    ("requests", "settings", "words"),
    [
        ([], {}, "no requests"),
        ([1, -2], {}, "line 3"),
        ([1, None, 2], {}, "index 1 has no value"),
        (pandas.DataFrame({"key": ["a", None]}), {}, "index 1 has no value"),
        ([("fetch", "t", 1)], {}, "fetch"),
        ([{"page": 1}, {"page": 1, "table": "b"}], {}, "other keys"),
        ([(1, 2, 3, 4)], {}, "expected"),
        (PAGES, {"policies": ["lur"]}, "unknown policy"),
        ("nowhere.csv", {}, "nowhere.csv"),
    ],
)
def test_bad_input_is_refused(requests, settings, words):
    with pytest.raises(eeva.InvalidArgumentError, match=words):
        eeva.simulate(requests, **settings)
