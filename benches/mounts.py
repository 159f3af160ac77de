"""Servers that can be killed and started again, and mounts of their volumes."""

import contextlib
import json
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.request import urlopen

from cluster import ENVIRONMENT, TIMEOUT_SECONDS
from seaweed import free_ports


class Daemon:
    """An eeva command that prints a line once it is ready, and then runs until it is stopped."""

    def __init__(self, command: Sequence[object], log: Path) -> None:
        self.command, self.log = [str(word) for word in command], log
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=log, text=True
            )
        assert self.process.stdout is not None
        if not self.process.stdout.readline():
            raise RuntimeError(f"{self.command} failed: {self.log.read_text()[-2000:]}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit code."""
        self.process.terminate()
        return self.process.wait(TIMEOUT_SECONDS)

    def peak_memory_bytes(self) -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


class Server(Daemon):
    def __init__(self, eeva: Path, store: Path, *flags: str) -> None:
        self.eeva, self.store = eeva, store
        self.address, self.metrics_address = (f"127.0.0.1:{port}" for port in free_ports(2))
        ports = [f"--listen={self.address}", f"--metrics-listen={self.metrics_address}"]
        command = [eeva, "serve", "--data-dir", store, *ports, *flags]
        super().__init__(command, store.with_suffix(".log"))

    def is_writer(self) -> bool:
        with contextlib.suppress(OSError), urlopen(f"http://{self.metrics_address}/writer"):
            return True
        return False

    def lose_machine(self) -> None:
        self.kill()
        shutil.rmtree(self.store)

    def run(self, *words: str) -> Any:
        """Runs a client command, and returns its report."""
        command = [str(self.eeva), *words, "--json", f"--server={self.address}"]
        return json.loads(subprocess.check_output(command, env=ENVIRONMENT))


@contextlib.contextmanager
def serving(eeva: Path, store: Path, *flags: str) -> Iterator[Server]:
    server = Server(eeva, store, *flags)
    try:
        yield server
    finally:
        server.kill()


@contextlib.contextmanager
def mounted(servers: Sequence[Server], volume: str, path: Path, *flags: str) -> Iterator[Daemon]:
    """Leaving the block stops the mount, which must succeed unless it has already exited."""
    addresses = ",".join(server.address for server in servers)
    command = [servers[0].eeva, "mount", volume, path, f"--server={addresses}", *flags]
    mount = Daemon(command, path.with_suffix(".mount.log"))
    try:
        yield mount
        if mount.process.poll() is None and mount.stop() != 0:
            raise RuntimeError(f"the mount failed: {mount.log.read_text()[-2000:]}")
    finally:
        mount.kill()
        subprocess.run(["fusermount3", "-uzq", str(path)], check=False)
