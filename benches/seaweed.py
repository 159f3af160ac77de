"""A real S3 server on loopback, and a relay that adds latency to its requests.

Run as a program, this is the relay: `seaweed.py PORT SECONDS` prints its own port.
"""

import contextlib
import http.client
import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

BUCKET = "bucket"
KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
PIECE_BYTES = 1 << 20


def free_ports(count: int) -> list[int]:
    """Ports below the ephemeral range, so that no other program's connection takes one."""
    ports: set[int] = set()
    while len(ports) < count:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.add(port)
    return list(ports)


def put(connection: http.client.HTTPConnection, path: str, body: bytes = b"") -> int:
    connection.request("PUT", path, body)
    with connection.getresponse() as response:
        response.read()
        return response.status


def is_ready(port: int) -> bool:
    with (
        contextlib.suppress(OSError),
        contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection,
    ):
        put(connection, f"/{BUCKET}")
        return put(connection, f"/{BUCKET}/ready", b"x" * 8192) == 200
    return False


def catalog_ports() -> list[str]:
    """The flags of the catalogs that would take fixed ports. Releases differ in which they have."""
    usage = subprocess.run(["weed", "server", "-h"], capture_output=True, text=True, check=False)
    return [name for name in ("s3.port.iceberg", "s3.port.lance") if name in usage.stderr]


@contextlib.contextmanager
def seaweedfs(folder: Path) -> Iterator[int]:
    """Yields the S3 port. The server has one bucket, which takes KEYS or no keys at all."""
    (folder / "data").mkdir(parents=True)
    rights = ["Admin", "Read", "Write", "List"]
    credentials = [{"accessKey": "dummy", "secretKey": "dummy"}]
    identities = [
        {"name": "dummy", "credentials": credentials, "actions": rights},
        {"name": "anonymous", "actions": rights},
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    services = ["s3", "master", "volume", "filer"]
    names = [f"{service}.port{kind}" for service in services for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [
        *("weed", "server", "-dir=data", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"),
        *("-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=1024"),
        *("-volume.max=64", "-volume.preStopSeconds=0", "-filer.localSocket=f.sock"),
        *("-s3", "-s3.config=s3.json", "-s3.localSocket=s.sock"),
        *(f"-{name}=0" for name in catalog_ports()),
        *(f"-{name}={port}" for name, port in ports.items()),
    ]
    environment = {name: os.environ[name] for name in ["PATH"]} | {"HOME": str(folder)}
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log) as server,
    ):
        try:
            deadline = time.monotonic() + 120
            while not is_ready(ports["s3.port"]):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError((folder / "log").read_text()[-2000:])
                time.sleep(0.2)
            yield ports["s3.port"]
        finally:
            server.kill()


@contextlib.contextmanager
def delayed(port: int, seconds: float) -> Iterator[int]:
    """Yields the port of a relay that adds `seconds` to each request."""
    command = [sys.executable, __file__, str(port), str(seconds)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
        try:
            assert relay.stdout is not None
            yield int(relay.stdout.readline())
        finally:
            relay.kill()


def relay_connection(client: socket.socket, port: int, seconds: float) -> None:
    was_answered = threading.Event()
    was_answered.set()

    def copy(source: socket.socket, target: socket.socket) -> None:
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        buffer = memoryview(bytearray(PIECE_BYTES))
        with contextlib.suppress(OSError):
            while length := source.recv_into(buffer):
                if source is not client:
                    was_answered.set()
                elif was_answered.is_set():
                    was_answered.clear()
                    time.sleep(seconds)
                target.sendall(buffer[:length])
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    with client, socket.create_connection(("127.0.0.1", port)) as server:
        replies = threading.Thread(target=copy, args=(server, client))
        replies.start()
        copy(client, server)
        replies.join()


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        print(listener.getsockname()[1], flush=True)
        while True:
            arguments = (listener.accept()[0], int(sys.argv[1]), float(sys.argv[2]))
            threading.Thread(target=relay_connection, args=arguments, daemon=True).start()
