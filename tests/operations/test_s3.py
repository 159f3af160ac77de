"""Backups to SeaweedFS, always with an explicit endpoint and dummy keys."""

import json
import os

from conftest import EEVA, KEYS, run, serving


def test_incremental_backups_restore_from_s3(server, s3, tmp_path):
    s3 = [s3, "--json"]
    tables = {"large": os.urandom(1200 * 8192), "small": os.urandom(2 * 8192)}
    for name, data in tables.items():
        (tmp_path / name).write_bytes(data)
        run(EEVA, "import", tmp_path / name, "--table", name, server.flag)
        done = run(EEVA, "backup", "--to=s3://bucket/a/b", server.flag, *s3, env=KEYS)
        assert json.loads(done.stdout)["copied_pages"] * 8192 == len(data)
    place = ["--from=s3://bucket/a/b", *s3]
    run(EEVA, "backups", "prune", "--keep-last=1", *place, env=KEYS)
    (kept,) = json.loads(run(EEVA, "backups", "verify", *place, env=KEYS).stdout)
    assert (kept["pages"], kept["problems"]) == (1202, [])
    missing = run(EEVA, "backups", "list", "--from=s3://nowhere/a", *s3, env=KEYS, check=False)
    assert "the bucket does not exist" in missing.stderr
    store = tmp_path / "restored"
    run(EEVA, "restore", "--from=s3://bucket/a/b", "--data-dir", store, *s3, env=KEYS)

    with serving(store) as copy:
        for name, data in tables.items():
            run(EEVA, "export", tmp_path / f"{name}.out", "--table", name, copy.flag)
            assert (tmp_path / f"{name}.out").read_bytes() == data
        other = [EEVA, "backup", "--to=s3://bucket/a/b", copy.flag, *s3]
        assert "another store's" in run(*other, env=KEYS, check=False).stderr
