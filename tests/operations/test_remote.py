"""A store whose remote is SeaweedFS, always with an explicit endpoint and dummy keys."""

import json
import os
import re
import shutil
import signal
import subprocess

from conftest import (
    DEPLOY,
    EEVA,
    KEYS,
    eventually,
    run,
    running,
    serving,
    status_page,
    text_at,
)


def metric(server, name):
    lines = text_at(server.metrics, "/metrics").splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"eeva_{name}"))


def has_reached(server, name, least):
    assert metric(server, name) >= least


def test_tpcc_at_five_times_the_cache_loses_no_order_with_its_machine(s3, tmp_path):
    flags = ["--remote=s3://bucket/tpcc", s3, "--local-size=15MiB", "--pool-size=4MiB"]
    store, terminals = tmp_path / "store", 4

    def orders(server):
        return json.loads(run(EEVA, "tpcc", "check", "--json", server.flag).stdout)["orders"]

    with serving(store, *flags, env=KEYS) as first:
        loaded = run(EEVA, "tpcc", "load", "--warehouses=1", "--json", first.flag)
        assert json.loads(loaded.stdout)["bytes"] >= 5 * 15 << 20
        before, commits = orders(first), metric(first, "commits_total")
        load = ["--duration=1h", "--warm-up=0", f"--terminals={terminals}", "--json", first.flag]
        with running(EEVA, "tpcc", "run", *load, stdout=subprocess.PIPE) as client:
            eventually(lambda: has_reached(first, "commits_total", commits + 100))
            # The client would give up after 5 s, and one stalled request makes a start take longer.
            client.send_signal(signal.SIGSTOP)
            first.process.kill()
            first.process.wait()
            assert sum(file.stat().st_size for file in store.iterdir()) <= 15 << 20
            shutil.rmtree(store)
            with serving(store, *flags, listen=first.address, env=KEYS) as second:
                client.send_signal(signal.SIGCONT)
                eventually(lambda: has_reached(second, "commits_total", 50))
                client.send_signal(signal.SIGINT)
                report = json.loads(client.stdout.read())
                made = next(row for row in report["latency"] if row["transaction"] == "new-order")
                acknowledged = made["count"] - report["rollbacks"]
                assert 0 < acknowledged <= orders(second) - before <= acknowledged + terminals
                run(EEVA, "check", "--remote=s3://bucket/tpcc", s3, env=KEYS)


def test_a_local_store_moves_and_its_paused_writer_is_replaced(s3, tmp_path):
    remote, data = ["--remote=s3://bucket/moved", s3], os.urandom(300 * 8192)
    (tmp_path / "data").write_bytes(data)
    with serving(tmp_path / "old") as local:
        run(EEVA, "import", tmp_path / "data", "--table=t", local.flag)
    with serving(tmp_path / "old", *remote, env=KEYS) as old:
        (table,) = json.loads(run(EEVA, "tables", "--json", old.flag).stdout)
        eventually(lambda: has_reached(old, "remote_stored_bytes", len(data)))
        old.process.send_signal(signal.SIGSTOP)
        with serving(tmp_path / "new", *remote, env=KEYS) as new:
            run(EEVA, "export", tmp_path / "copy", "--table=t", new.flag)
            assert (tmp_path / "copy").read_bytes() == data
            run(EEVA, "drop", "--table=t", new.flag)
            old.process.send_signal(signal.SIGCONT)
            with running(EEVA, "snapshot", "create", "late", old.flag):
                code = old.process.wait(timeout=60)
            assert f"RestartPreventExitStatus={code}\n" in (DEPLOY / "eeva.service").read_text()
            assert f"[ $status = {code} ]" in (DEPLOY / "kubernetes-remote.yaml").read_text()

            past = [f"--at-version={table['version']}", "--data-dir", tmp_path / "past"]
            too_old = run(
                EEVA, "restore", "--from=s3://bucket/moved", s3, *past, env=KEYS, check=False
            )
            begins = re.search(r"history begins with version (\d+)", too_old.stderr)[1]
            past[0] = f"--at-version={begins}"
            run(EEVA, "restore", "--from=s3://bucket/moved", s3, *past, env=KEYS)
    with serving(tmp_path / "past") as restored:
        run(EEVA, "export", tmp_path / "again", "--table=t", restored.flag)
        assert (tmp_path / "again").read_bytes() == data
    assert "--remote s3://bucket/moved" in refusal(tmp_path / "old")


def refusal(store, *flags, env=None):
    ports = ["--listen=127.0.0.1:0", "--metrics-listen=off"]
    done = run(EEVA, "serve", "--data-dir", store, *ports, *flags, env=env, check=False)
    assert done.returncode == 1
    return done.stderr


def test_a_missing_bucket_and_wrong_keys_are_named(s3, tmp_path):
    assert "bucket does not exist" in refusal(tmp_path, "--remote=s3://nowhere/a", s3, env=KEYS)
    for variable in KEYS:
        keys = KEYS | {variable: "wrong"}
        assert variable in refusal(tmp_path, "--remote=s3://bucket/a", s3, env=keys)
    assert "need --remote" in refusal(tmp_path, "--remote-lag=1s")


def test_the_alerts_and_the_status_page_have_their_figures(tmp_path):
    with serving(tmp_path / "store", f"--remote={tmp_path / 'remote'}") as server:
        text = text_at(server.metrics, "/metrics")
        lint = run("promtool", "check", "metrics", input=text)
        assert lint.stdout + lint.stderr == ""
        for name in re.findall(r"eeva_\w+", (DEPLOY / "alerts.yml").read_text()):
            assert f"\n{name}" in text
        page = status_page(server, tmp_path)
    assert 'id="remote-panel">' in page
    assert ">serving<" in page
    assert 'Behind by</dt><dd class="">0 µs, 0 commits</dd>' in page
    assert ">PUT</td>" in page
