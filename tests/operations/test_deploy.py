"""What can be checked of deploy/ without systemd, Docker or Kubernetes running."""

from conftest import DEPLOY, EEVA, run, serving


def test_the_unit_is_valid_hardened_and_allows_io_uring(tmp_path):
    unit = tmp_path / "eeva.service"
    unit.write_text((DEPLOY / "eeva.service").read_text().replace("/usr/bin/eeva", str(EEVA)))
    assert "eeva" not in run("systemd-analyze", "verify", "--man=no", unit).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "io_uring" not in run("systemd-analyze", "syscall-filter", "@privileged").stdout


def test_the_example_configuration_starts_a_server(tmp_path):
    with serving(tmp_path / "store", "--config", DEPLOY / "eeva.toml") as server:
        assert "256.0 MiB" in run(EEVA, "stats", server.flag).stdout


def test_the_compose_files_match_their_schema():
    files = sorted(DEPLOY.glob("compose*.yaml"))
    run("check-jsonschema", "--builtin-schema=vendor.compose-spec", *files)


def test_the_kubernetes_objects_match_their_schema():
    run("kubernetes-validate", "--strict", *sorted(DEPLOY.glob("kubernetes*.yaml")))


def test_the_prometheus_files_are_valid():
    run("promtool", "check", "config", "--syntax-only", DEPLOY / "prometheus.yml")
    run("promtool", "check", "rules", DEPLOY / "alerts.yml")


def test_man_pages_and_completions_cover_the_flags(tmp_path):
    run(EEVA, "man", "--out", tmp_path)
    assert "EEVA_POOL_SIZE" in (tmp_path / "eeva-serve.1").read_text()
    script = run(EEVA, "completions", "bash").stdout
    assert "--pool-size" in script
    run("bash", "-n", input=script)
