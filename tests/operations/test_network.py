"""The manual's certificate recipes and proxy settings, run as they are printed."""

import contextlib
import os
import re
import signal
import socket
import subprocess

import grpc
import pytest
from conftest import EEVA, ENVIRONMENT, REPOSITORY, eventually, free_port, run, serving

# `cargo test` leaves the library here.
EXTENSION = EEVA.parent / "deps" / "libeeva_sqlite"
PAGES = "/eeva.v1.PageService/"


def blocks(page, language):
    text = (REPOSITORY / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def shell_blocks(start):
    return [block for block in blocks("operations.md", "sh") if block.startswith(start)]


def follow_recipes(folder):
    recipes = shell_blocks("openssl req")
    assert len(recipes) == 2
    run("bash", "-e", input="".join(recipes), cwd=folder)


class Nginx:
    def __init__(self, folder, port, backend):
        [site] = blocks("operations.md", "nginx")
        site = site.replace("7443", f"127.0.0.1:{port}").replace("127.0.0.1:7411", backend)
        kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        (folder / "nginx.conf").write_text(
            f"daemon off; pid {folder}/pid; events {{}}"
            f"http {{ access_log off; {paths} {site.replace('/etc/eeva', str(folder))} }}"
        )
        self.log = folder / "nginx.log"
        rules = f"error_log {self.log} notice;"
        command = ["/usr/sbin/nginx", "-e", self.log, "-g", rules, "-c", folder / "nginx.conf"]
        self.processes = [subprocess.Popen(command)]

    def reload(self):
        self.processes[0].send_signal(signal.SIGHUP)
        eventually(lambda: self.expect("gracefully shutting down"))

    def expect_drained(self):
        self.expect("exited with code 0")

    def expect(self, line):
        assert line in self.log.read_text()


class Haproxy:
    def __init__(self, folder, port, backend):
        [site] = blocks("operations.md", "haproxy")
        site = site.replace(":7443", f"127.0.0.1:{port}").replace("127.0.0.1:7411", backend)
        settings = folder / "haproxy.cfg"
        settings.write_text("global\n maxconn 100\n" + site.replace("/etc/eeva", str(folder)))
        both = [(folder / name).read_text() for name in ("cert.pem", "key.pem")]
        (folder / "both.pem").write_text("".join(both))
        self.command = ["/usr/sbin/haproxy", "-db", "-f", settings]
        self.processes = [subprocess.Popen(self.command, stderr=subprocess.PIPE, text=True)]

    def reload(self):
        old = self.processes[0]
        self.processes.append(subprocess.Popen([*self.command, "-sf", str(old.pid)]))
        assert any("stopped" in line for line in old.stderr)

    def expect_drained(self):
        assert self.processes[0].poll() == 0


@contextlib.contextmanager
def proxying(kind, folder, backend):
    follow_recipes(folder)
    port = free_port()
    proxy = kind(folder, port, backend)
    proxy.address = f"127.0.0.1:{port}"
    try:
        eventually(lambda: socket.create_connection(("127.0.0.1", port)).close())
        yield proxy
    finally:
        for process in proxy.processes:
            process.terminate()
            process.wait()


def start(*command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([str(word) for word in command], env=ENVIRONMENT, bufsize=0, **pipes)


def sqlite(parameters):
    opening = f".open 'file:shop?vfs=eeva&{parameters}'"
    setup = [".log stderr", f".load {EXTENSION}", opening, ".timeout 30000"]
    return ["/usr/bin/sqlite3", "-bail", *(word for line in setup for word in ("-cmd", line))]


@pytest.mark.parametrize("kind", [Nginx, Haproxy])
def test_an_import_and_sqlite_writers_ride_out_a_reload(kind, tmp_path, server):
    with proxying(kind, tmp_path, server.address) as proxy:
        flags = ["--server", proxy.address, "--tls-ca", tmp_path / "cert.pem"]
        shell = sqlite(f"server={proxy.address}&tls_ca={tmp_path}/cert.pem")
        run(*shell, input="CREATE TABLE t(x); CREATE TABLE n(n); INSERT INTO n VALUES (0);")
        data = os.urandom(12 << 20)
        begin = b"BEGIN IMMEDIATE; INSERT INTO t VALUES (randomblob(50000));"
        whole = begin + b"UPDATE n SET n = n + 1; COMMIT;\n"
        with (
            start(EEVA, "import", "-", "--table", "file", *flags) as importing,
            start(*shell) as holder,
            start(*shell) as waiter,
        ):
            importing.stdin.write(data[: 5 << 20])
            # One transaction spans the reload, while another waits for its turn.
            holder.stdin.write(whole * 20 + begin + b"SELECT 'holding';\n")
            assert holder.stdout.readline() == b"holding\n"
            waiter.stdin.write(whole * 30)
            proxy.reload()
            importing.communicate(data[5 << 20 :], timeout=120)
            holder.communicate(b"UPDATE n SET n = n + 1; COMMIT;\n" + whole * 19, timeout=120)
            waiter.communicate(timeout=120)
        assert [child.returncode for child in (importing, holder, waiter)] == [0, 0, 0]
        eventually(proxy.expect_drained)

        run(EEVA, "export", tmp_path / "copy", "--table", "file", *flags)
        assert (tmp_path / "copy").read_bytes() == data
        totals = "SELECT n, (SELECT count(*) FROM t) FROM n; PRAGMA integrity_check;"
        assert run(*shell, input=totals).stdout.split() == ["70|70", "ok"]


def test_the_recipes_give_certificates_that_both_ends_accept(tmp_path, monkeypatch):
    follow_recipes(tmp_path)
    monkeypatch.chdir(tmp_path)
    uses = shell_blocks("eeva serve --tls")
    assert len(uses) == 2
    for use in uses:
        serve, tables = (line.split()[2:] for line in use.splitlines())
        with serving("store", *serve) as server:
            run(EEVA, "tables", server.flag, *tables)


@pytest.mark.parametrize("compression", list(grpc.Compression))
def test_grpcio_and_sqlite_call_over_a_unix_socket(compression, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unix")
    address = f"unix:{folder}/eeva.sock"
    with serving(folder / "store", f"--listen={address}"):
        run(*sqlite(f"server={address}"), input="CREATE TABLE t(x);")
        with grpc.insecure_channel(address, compression=compression) as channel:
            name = b"\n\x7f" + b"x" * 127
            assert name[2:] in channel.unary_unary(PAGES + "CreateTable")(name, timeout=30)
            # From the second call on, the authority is an entry of the HPACK table.
            assert b"shop" in channel.unary_unary(PAGES + "ListTables")(b"", timeout=30)
