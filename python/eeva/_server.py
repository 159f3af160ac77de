"""A server as a child process."""

from __future__ import annotations

import atexit
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING

from ._command import COMMAND, failure, flags
from ._common import Path
from ._errors import Error

if TYPE_CHECKING:
    from typing_extensions import Self

DEFAULTS = {"listen": "127.0.0.1:0", "metrics_listen": "127.0.0.1:0", "log_level": "warn"}


def serve(directory: Path, **settings: object) -> Server:
    """Starts a server on a free port of this machine, and returns once it listens.

    The store is in `directory`, which is created if need be. Each setting is a flag of `eeva serve`,
    such as `pool_size="1GiB"` or `retain="1h"`. The server ends with its block, or with this process.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    settings = {**DEFAULTS, **given}
    own = {"data_dir": os.fspath(directory), "parent_pid": os.getpid()}
    process = None
    try:
        with _ctrl_c_deferred():
            process = _start([*flags(own), *flags(settings)])
        return Server(process, has_status_page=str(settings["metrics_listen"]).lower() != "off")
    except BaseException:
        if process is not None:
            with process:
                process.kill()
        raise


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """An interrupt within `Popen` would lose the child, which would keep the store locked."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)


def _start(arguments: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [COMMAND, "serve", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        # A buffer has a lock, which a forked child could inherit locked.
        bufsize=0,
        # Ctrl-C in a terminal or a notebook is for the program alone.
        start_new_session=True,
    )


class Server:
    """A server that `serve` has started. Its log goes to `sys.stderr`."""

    def __init__(self, process: subprocess.Popen[bytes], has_status_page: bool) -> None:
        assert process.stdout is not None
        self._process = process
        self._parent = os.getpid()
        self.pid = process.pid
        log: list[str] = []
        self.address = self._read_until("listening on ", process.stdout, log)
        """What to pass to `connect`."""
        self.status_url: str | None = None
        """The status page. The metrics are below it, at `/metrics`."""
        if has_status_page:
            self.status_url = "http://" + self._read_until("metrics on ", process.stdout, log)
        _log("".join(log))
        self._logger = threading.Thread(target=_copy_log, args=[process.stdout], daemon=True)
        self._logger.start()
        atexit.register(self.stop)

    def _read_until(self, prefix: str, output: IO[bytes], log: list[str]) -> str:
        for line in map(os.fsdecode, output):
            if line.startswith(prefix):
                return line.removeprefix(prefix).strip()
            if not line.startswith("listening on "):
                log.append(line)
        status = self._process.wait()
        raise Error(f"the server did not start: {failure(''.join(log)) or f'status {status}'}")

    def stop(self) -> None:
        """Stops the server cleanly, and waits for it."""
        if self._parent == os.getpid():
            self._process.terminate()
            self._wait()

    def kill(self) -> None:
        """Ends the server as a crash would. The next start recovers every synced commit."""
        if self._parent == os.getpid():
            self._process.kill()
            self._wait()

    def _wait(self) -> None:
        self._process.wait()
        self._logger.join()
        atexit.unregister(self.stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<eeva.Server at {self.address}>"


def _copy_log(output: IO[bytes]) -> None:
    with output:
        for line in output:
            _log(os.fsdecode(line))


def _log(text: str) -> None:
    # The pipe must be drained even if stderr is closed, or the server would block.
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(text)
