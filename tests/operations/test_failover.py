"""Replicas and failover on SeaweedFS, always with an explicit endpoint and dummy keys."""

import copy
import importlib
import json

import pytest
from conftest import EEVA, eventually, free_port, run, running, serving, status_page, text_at
from test_network import blocks


@pytest.fixture(scope="module")
def chaos_run(s3, tmp_path_factory):
    chaos, port = importlib.import_module("chaos"), int(s3.rsplit(":", 1)[1])
    return chaos.run(EEVA.parent, tmp_path_factory.mktemp("chaos"), port, seed=1, count=10)


def test_ten_faults_leave_a_right_history(chaos_run):
    _, summary = chaos_run
    assert summary["faults"] == []
    assert summary["epochs"] > 2
    assert summary["audits on replicas"] > 0
    assert summary["events"]["sql"] > 10


def first(events, kind):
    return next(event for event in events if event["kind"] == kind)


def last(events, kind):
    return first(reversed(events), kind)


def misplace(balances):
    balances[0] += 1
    balances[1] -= 1


@pytest.mark.parametrize(
    ("forge", "sign"),
    [
        (lambda events: events.remove(first(events, "entry")), "was lost"),
        (lambda events: events.append(first(events, "entry")), "applied 2 times"),
        (lambda events: first(events, "audit")["balances"].append(1), "the sum at"),
        (lambda events: misplace(first(events, "audit")["balances"]), "not those of the journal"),
        (lambda events: first(events, "transfer").update(began=float("inf")), "real-time order"),
        (lambda events: events.append(first(events, "audit")), "went back"),
        (lambda events: last(events, "sql books")["done"].clear(), "SQL transfer"),
    ],
)
def test_a_forged_history_is_caught(chaos_run, forge, sign):
    events = copy.deepcopy(chaos_run[0])
    forge(events)
    assert any(sign in fault for fault in importlib.import_module("history").faults(events))


def test_the_status_page_shows_a_replicas_writer_and_lag(tmp_path):
    remote = f"--remote={tmp_path / 'remote'}"
    with (
        serving(tmp_path / "writer", remote) as writer,
        serving(tmp_path / "replica", remote, "--follow") as replica,
    ):

        def hears():
            assert "\neeva_replica_hears_writer 1\n" in text_at(replica.metrics, "/metrics")

        eventually(hears)
        lint = run("promtool", "check", "metrics", input=text_at(replica.metrics, "/metrics"))
        assert lint.stdout + lint.stderr == ""
        page = status_page(replica, tmp_path)
    assert f"Replica of {writer.address}<" in page
    assert ">Lag</dt>" in page


def test_the_manuals_haproxy_settings_lead_to_the_writer(tmp_path):
    flags = [f"--remote={tmp_path / 'remote'}", "--follow", "--take-over-after=1h"]
    with serving(tmp_path / "a", *flags) as a, serving(tmp_path / "b", *flags) as b:
        [site], front = blocks("remote.md", "haproxy"), f"127.0.0.1:{free_port()}"
        site = site.replace("bind :7411", f"bind {front}")
        for name, server in {"a": a, "b": b}.items():
            own = f"{server.address} check port {server.metrics.split(':')[1]}"
            site = site.replace(f"{name}:7411 check port 7412", own)
        (tmp_path / "haproxy.cfg").write_text("global\n maxconn 100\n" + site)

        def leads_to_writer_of(epoch):
            role = json.loads(run(EEVA, "stats", "--json", f"--server={front}").stdout)["role"]
            assert (role["is_writer"], role["epoch"]) == (True, epoch)

        with running("/usr/sbin/haproxy", "-db", "-f", tmp_path / "haproxy.cfg"):
            eventually(lambda: [leads_to_writer_of(1) for _ in range(4)])
            run(EEVA, "promote", b.flag)
            eventually(lambda: [leads_to_writer_of(2) for _ in range(4)])
