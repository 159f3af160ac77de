"""Stock PostgreSQL on a folder, reached through a Unix socket only."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cluster import TIMEOUT_SECONDS, wait_until

# PostgreSQL refuses to run as root.
USER = "postgres" if os.geteuid() == 0 else None
MOUNT_FLAGS = ["--allow-other"] if USER else []


def programs() -> Path:
    """The folder of `initdb`: on PATH, or where Debian puts it."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return Path(found).resolve().parent


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder that PostgreSQL's user can enter."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)


def make_own_folder(path: Path) -> None:
    path.mkdir(mode=0o700)
    if USER:
        shutil.chown(path, USER)


class Postgres:
    def __init__(self, data: Path, outside: Path, settings: tuple[str, ...]) -> None:
        """`outside` is for the socket and the log."""
        self.data, self.outside, self.settings = data, outside, settings
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("PG")} | {
            "PGHOST": str(outside),
            "PGUSER": "postgres",
            "PGDATABASE": "postgres",
        }
        if not data.exists():
            make_own_folder(data)
            self.run("initdb", "--data-checksums", "-Upostgres", "-Atrust", "-EUTF8", data)
        self.start()

    def spawn(self, program: str | Path, *arguments: object) -> "subprocess.Popen[str]":
        return subprocess.Popen(
            [str(programs() / program), *map(str, arguments)],
            user=USER,
            cwd=self.outside,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, program: str | Path, *arguments: object) -> str:
        child = self.spawn(program, *arguments)
        output = child.communicate()[0]
        if child.returncode != 0:
            raise RuntimeError(f"{program} failed: {output[-4000:]}\n{self.last_log_lines()}")
        return output

    def query(self, sql: str) -> str:
        return self.run("psql", "-XAtc", sql).strip()

    def start(self) -> None:
        settings = ["listen_addresses=", f"unix_socket_directories={self.outside}", *self.settings]
        command = [str(programs() / "postgres"), f"-D{self.data}", *(f"-c{s}" for s in settings)]
        with (self.outside / "log").open("a") as log:
            self.process = subprocess.Popen(
                command, user=USER, cwd=self.outside, env=self.environment, stdout=log, stderr=log
            )
        wait_until("PostgreSQL has started", self.is_ready)

    def is_ready(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"PostgreSQL has exited: {self.last_log_lines()}")
        with self.spawn("pg_isready", "-q") as probe:
            return probe.wait() == 0

    def stop_at_once(self) -> None:
        """Writes no checkpoint, so the next start recovers."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(TIMEOUT_SECONDS)

    def last_log_lines(self) -> str:
        log = self.outside / "log"
        return log.read_text()[-2000:] if log.exists() else ""


@contextlib.contextmanager
def running(data: Path, *settings: str) -> Iterator[Postgres]:
    """Runs `initdb` first unless `data` exists."""
    with scratch_folder() as scratch:
        make_own_folder(scratch / "outside")
        postgres = Postgres(data, scratch / "outside", settings)
        try:
            yield postgres
        finally:
            postgres.stop_at_once()


def figure_in(report: str, label: str) -> float:
    """The number that follows `label` in pgbench's report."""
    found = re.search(rf"{label}\W+([\d.]+)", report)
    if found is None:
        raise RuntimeError(f"pgbench has reported no {label!r}: {report[-2000:]}")
    return float(found[1])
