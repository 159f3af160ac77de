"""What can be checked of deploy/ without systemd, Docker or Kubernetes running."""

import json
import re
import shutil
from pathlib import Path

from conftest import DEPLOY, EEVA, REPOSITORY, run, serving


def copy_docker_context(folder):
    """Understands only the form that the file has: exclude all, then name what goes in."""
    first, *rules = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert first == "*" and all(re.fullmatch(r"![\w.*-]+", rule) for rule in rules)
    for rule in rules:
        for path in REPOSITORY.glob(rule[1:]):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)


def test_the_docker_context_has_all_that_the_build_reads(tmp_path):
    copy_docker_context(tmp_path)
    # This resolves the workspace against the lock file, as the build does.
    run("cargo", "tree", "--locked", "--offline", "--depth=0", cwd=tmp_path)
    metadata = run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=tmp_path)
    packages = json.loads(metadata.stdout)["packages"]
    needed = [Path(target["src_path"]) for package in packages for target in package["targets"]]
    assert tmp_path / "src/main.rs" in needed
    for source in tmp_path.glob("**/src/**/*.rs"):
        included = re.findall(
            r'(?:include(?:_str|_bytes)?!\(\s*|#\[path = )"(.+?)"', source.read_text()
        )
        needed += [source.parent / name for name in included]
    assert [path for path in needed if not path.is_file()] == []


def test_every_container_has_tokens_and_tls():
    files = [
        *DEPLOY.glob("kubernetes*.yaml"),
        DEPLOY / "compose.yaml",
        DEPLOY / "compose.standby.yaml",
    ]
    for file in files:
        text = file.read_text()
        assert all(f"EEVA_{name}" in text for name in ("TOKEN_FILE", "TLS_CERT", "TLS_KEY")), file
        assert ("EEVA_FOLLOW" in text) == ("EEVA_PEER_TLS_CA" in text), file
        # The kubelet's gRPC probes speak no TLS.
        assert "grpc: {" not in text, file


def test_the_unit_is_valid_hardened_and_allows_io_uring(tmp_path):
    unit = tmp_path / "eeva.service"
    unit.write_text((DEPLOY / "eeva.service").read_text().replace("/usr/bin/eeva", str(EEVA)))
    assert "eeva" not in run("systemd-analyze", "verify", "--man=no", unit).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    assert "io_uring_setup io_uring_enter io_uring_register" in unit.read_text()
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
