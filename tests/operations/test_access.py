"""What the metrics address tells to whom, and certificate files as OpenSSL writes them."""

import base64
import json
import re
import ssl
import subprocess
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from conftest import (
    DEPLOY,
    EEVA,
    REPOSITORY,
    eventually,
    free_port,
    run,
    running,
    serving,
    status_page,
    text_at,
)

PATHS = ["/", "/status.js", "/forecast.json", "/metrics", "/health", "/writer"]


@pytest.fixture
def secrets(tmp_path, monkeypatch):
    """Follows the manual's recipe for containers, and works in the folder that it makes."""
    manual = (REPOSITORY / "docs" / "operations.md").read_text()
    recipe = re.search(r"^cd deploy\n(.*?)^docker compose", manual, re.DOTALL | re.MULTILINE)[1]
    run("bash", "-e", input=recipe, cwd=tmp_path)
    monkeypatch.chdir(tmp_path / "secrets")
    return tmp_path / "secrets"


def get(url, authorization=None):
    request = Request(url, headers={"Authorization": authorization} if authorization else {})
    context = ssl.create_default_context(cafile="cert.pem")
    try:
        with urlopen(request, timeout=10, context=context) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def add_table(address, *flags):
    run(EEVA, "import", "-", "--pad", "--table=payroll", f"--server={address}", *flags, input="x")


def test_no_table_is_named_without_a_token(secrets):
    token = (secrets / "reader").read_text().strip()
    with serving("store", "--token-file=tokens") as server:
        add_table(server.address, "--token-file=writer")
        answers = [get(f"http://{server.metrics}{path}") for path in PATHS]
        assert [status for status, _ in answers] == [401, 401, 401, 200, 200, 200]
        assert "eeva_tables 1" in answers[3][1]
        assert "payroll" not in str(answers)

        metrics = f"http://{server.metrics}/metrics"
        password = base64.b64encode(f"me:{token}".encode()).decode()
        assert "payroll" in get(metrics, f"Bearer {token}")[1]
        assert "payroll" in get(metrics, f"Basic {password}")[1]
        assert get(metrics, "Bearer wrong")[0] == 401

        # /metrics sends no challenge, so the browser must repeat the page's password by itself.
        server.metrics = f"me:{token}@{server.metrics}"
        assert "payroll" in status_page(server, secrets)


def test_nor_where_a_certificate_or_a_sockets_mode_is_the_guard(secrets):
    identity = ["--tls-cert=cert.pem", "--tls-key=key.pem"]
    for store, listen, server_flags, client_flags in [
        (
            "a",
            "127.0.0.1:0",
            [*identity, "--tls-client-ca=cert.pem"],
            [*identity, "--tls-ca=cert.pem"],
        ),
        ("b", "unix:socket", [], []),
    ]:
        with serving(store, *server_flags, listen=listen) as server:
            add_table(server.address, *client_flags)
            metrics = text_at(server.metrics, "/metrics")
            assert "eeva_tables 1" in metrics
            assert "payroll" not in metrics


def test_the_shipped_prometheus_scrapes_a_public_address_over_tls(secrets):
    flags = ["--token-file=tokens", "--tls-cert=cert.pem", "--tls-key=key.pem"]
    with serving("store", *flags, metrics="0.0.0.0:0") as server:
        add_table(server.address, "--token-file=writer", "--tls-ca=cert.pem")
        target = server.metrics.replace("0.0.0.0", "127.0.0.1")
        assert [get(f"http://{target}{path}")[0] for path in PATHS] == [400] * 4 + [200] * 2
        assert [get(f"https://{target}{path}")[0] for path in PATHS] == [401] * 4 + [200] * 2

        config = (DEPLOY / "prometheus.yml").read_text().replace("/run/secrets", str(secrets))
        config = config.replace("eeva:7412", target).replace("interval: 5s", "interval: 1s")
        (secrets / "prometheus.yml").write_text(config.replace("alerts.yml", ""))
        address = f"127.0.0.1:{free_port()}"

        def has_the_table():
            answer = json.loads(text_at(address, "/api/v1/query?query=eeva_table_pages"))
            assert [series["metric"]["table"] for series in answer["data"]["result"]] == ["payroll"]

        files = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        with running(
            "prometheus", *files, f"--web.listen-address={address}", stderr=subprocess.DEVNULL
        ):
            eventually(has_the_table)


def test_der_files_work_at_both_ends(secrets):
    run("openssl", "x509", "-in", "cert.pem", "-outform", "der", "-out", "cert.cer")
    run("openssl", "pkey", "-in", "key.pem", "-outform", "der", "-out", "key.der")
    identity = ["--tls-cert=cert.cer", "--tls-key=key.der"]
    with serving("store", *identity, "--tls-client-ca=cert.cer") as server:
        listed = run(EEVA, "tables", "--json", server.flag, *identity, "--tls-ca=cert.cer")
        assert json.loads(listed.stdout) == []


def test_other_formats_are_called_what_they_are(secrets):
    for conversion, cause in [
        ("pkcs12 -export -in cert.pem -inkey key.pem -passout pass:word", "PKCS#12"),
        ("crl2pkcs7 -nocrl -certfile cert.pem", "PKCS#7"),
        ("crl2pkcs7 -nocrl -certfile cert.pem -outform der", "PKCS#7"),
        ("pkcs8 -topk8 -in key.pem -passout pass:word", "passphrase"),
        ("pkcs8 -topk8 -in key.pem -passout pass:word -outform der", "passphrase"),
        ("rsa -in key.pem -traditional -aes128 -passout pass:word", "passphrase"),
    ]:
        run("openssl", *conversion.split(), "-out", "other")
        serve = ["serve", "--listen=127.0.0.1:0", "--metrics-listen=off"]
        for command in (serve, ["tables", "--server=unix:none"]):
            for certificate, key in [("other", "key.pem"), ("cert.pem", "other")]:
                flags = [f"--tls-cert={certificate}", f"--tls-key={key}"]
                assert cause in run(EEVA, *command, *flags, check=False).stderr, conversion
