"""Servers of one store, each behind loopback relays that can be cut."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from seaweed import KEYS, free_ports

ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("EEVA_", "AWS_"))} | KEYS
# This timeout only keeps a broken build from hanging.
TIMEOUT_SECONDS = 90

Event = dict[str, Any]


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.02)


class Relay:
    """Passes connections on to `target`. While the relay is cut, they stall or are reset."""

    def __init__(self, target: int = 0) -> None:
        self.target = target
        self.listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.flowing = threading.Event()
        self.flowing.set()
        self.is_resetting = False
        self.sockets: set[socket.socket] = set()
        threading.Thread(target=self.accept, daemon=True).start()

    def cut(self, resets: bool) -> None:
        self.is_resetting = resets
        if resets:
            self.shut(list(self.sockets))
        else:
            self.flowing.clear()

    def heal(self) -> None:
        self.is_resetting = False
        self.flowing.set()

    def close(self) -> None:
        self.heal()
        self.shut([self.listener, *self.sockets])
        self.listener.close()

    @staticmethod
    def shut(sockets: Sequence[socket.socket]) -> None:
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                threading.Thread(target=self.relay, args=(client,), daemon=True).start()

    def relay(self, client: socket.socket) -> None:
        self.flowing.wait()
        with client, contextlib.suppress(OSError):
            if self.is_resetting:
                return
            with socket.create_connection(("127.0.0.1", self.target)) as server:
                self.sockets.add(client)
                replies = threading.Thread(target=self.copy, args=(server, client), daemon=True)
                replies.start()
                self.copy(client, server)
                replies.join()
        self.sockets.discard(client)

    def copy(self, source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                self.flowing.wait()
                target.sendall(data)
        self.flowing.wait()
        self.shut([source, target])


class Server:
    """One eeva server, with separate relays for its clients, its replicas and its remote."""

    def __init__(self, eeva: Path, folder: Path, s3_port: int, flags: Sequence[str]) -> None:
        self.eeva, self.folder, self.flags = eeva, folder, flags
        self.clients, self.peers, self.remote = Relay(), Relay(), Relay(s3_port)
        self.process: subprocess.Popen[bytes] | None = None
        self.metrics_port = 0
        folder.mkdir(parents=True)

    def start(self, *flags: str) -> None:
        port, self.metrics_port = free_ports(2)
        self.clients.target = self.peers.target = port
        command = [
            *(str(self.eeva), "serve", f"--data-dir={self.folder / 'store'}"),
            *(f"--listen=127.0.0.1:{port}", f"--metrics-listen=127.0.0.1:{self.metrics_port}"),
            *(f"--advertise={self.peers.address}", f"--s3-endpoint=http://{self.remote.address}"),
            *self.flags,
            *flags,
        ]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, env=ENVIRONMENT, stdout=log, stderr=log)

    def signal(self, number: signal.Signals) -> None:
        if self.process is not None:
            self.process.send_signal(number)

    def kill(self, loses_disk: bool = False) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None
        if loses_disk:
            shutil.rmtree(self.folder / "store", ignore_errors=True)

    def has_exited(self) -> bool:
        return self.process is not None and self.process.poll() is not None

    def metric(self, name: str) -> float | None:
        """The sum of the metric's series, or None if the server does not answer at once."""
        url = f"http://127.0.0.1:{self.metrics_port}/metrics"
        with contextlib.suppress(OSError), urllib.request.urlopen(url, timeout=0.5) as response:
            series = [line.split() for line in response.read().decode().splitlines()]
            return sum(
                float(sample[-1]) for sample in series if sample[0].split("{")[0] == f"eeva_{name}"
            )
        return None

    def await_serving(self) -> None:
        wait_until("a server has started", lambda: self.metric("remote_epoch"))

    def run(self, *words: str) -> "subprocess.CompletedProcess[str]":
        command = [str(self.eeva), *words, f"--server={self.clients.address}"]
        return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)


@contextlib.contextmanager
def servers(
    eeva: Path, folder: Path, s3_port: int, count: int, *flags: str
) -> Iterator[list[Server]]:
    """Yields servers that are not yet started."""
    made = [Server(eeva, folder / f"server-{index}", s3_port, flags) for index in range(count)]
    try:
        yield made
    finally:
        for server in made:
            server.kill()
            for relay in (server.clients, server.peers, server.remote):
                relay.close()


def addresses(cluster: Sequence[Server]) -> str:
    return ",".join(server.clients.address for server in cluster)


@contextlib.contextmanager
def recording(events: list[Event], *command: object) -> Iterator[None]:
    """Runs a client whose lines of JSON go to `events`. Leaving the block ends its input."""

    def record() -> None:
        for line in child.stdout or ():
            events.append(json.loads(line))

    words = [str(word) for word in command]
    with subprocess.Popen(
        words, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        reader = threading.Thread(target=record)
        reader.start()
        try:
            yield
            assert child.stdin is not None
            child.stdin.close()
            if child.wait(timeout=10 * TIMEOUT_SECONDS) != 0:
                raise RuntimeError(f"{words} failed")
        finally:
            child.kill()
            reader.join()


def await_event(events: list[Event], kind: str) -> None:
    """Waits for a new event of this kind."""
    seen = len(events)
    wait_until(
        f"there is a new {kind}", lambda: any(event["kind"] == kind for event in events[seen:])
    )
