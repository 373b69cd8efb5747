"""Processes on loopback, and what they cost."""

import gzip
import http.client
import os
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

ROOT = Path(__file__).resolve().parents[2]
LOAD_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))[:2]


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def require(condition: object, complaint: str) -> None:
    """A figure for wrong answers is worth nothing, so any failed check ends the run."""
    if not condition:
        raise SystemExit(f"check failed: {complaint}")


def wait_until(holds: Callable[[], object], seconds: float = 120, step: float = 0.002) -> None:
    deadline = time.monotonic() + seconds
    while True:
        try:
            if holds():
                return
        except OSError:
            pass
        require(time.monotonic() < deadline, f"still waiting after {seconds} s")
        time.sleep(step)


def file_bytes(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        # nginx may still be renaming the last ones.
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


class Client:
    """One connection that is kept alive."""

    def __init__(self, port: int, ca: Path | None = None) -> None:
        self.connection = (
            http.client.HTTPSConnection("127.0.0.1", port, timeout=120, context=ssl.create_default_context(cafile=ca))
            if ca
            else http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        )
        self.headers = http.client.HTTPMessage()

    def get(self, target: str, headers: dict[str, str] | None = None, post: str | None = None) -> tuple[int, bytes]:
        """The status and the decompressed body."""
        # No header of its own, or its requests would fill other cache entries than wrk's read.
        self.connection.putrequest("POST" if post else "GET", target, skip_accept_encoding=True)
        for name, value in ((headers or {}) | ({"Content-Length": str(len(post))} if post else {})).items():
            self.connection.putheader(name, value)
        self.connection.endheaders(post.encode() if post else None)
        response = self.connection.getresponse()
        self.headers, body = response.headers, response.read()
        return response.status, gzip.decompress(body) if response.headers["Content-Encoding"] else body


class Server:
    """A process and its children, on the given cores, until the end of a `with` block."""

    def __init__(
        self, name: str, command: Sequence[object], port: int, folder: Path, cores: Sequence[int] = (SERVER_CORE,)
    ) -> None:
        self.name, self.port, self.folder = name, port, folder
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores)), *map(str, command)]
        self.started = time.monotonic()
        with (folder / "log").open("a") as log:
            self.process = subprocess.Popen(pinned, cwd=folder, stdout=log, stderr=log, start_new_session=True)

    def __enter__(self) -> Self:
        try:
            wait_until(self._accepts)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for pid in self._pids():
            os.kill(pid, signal.SIGKILL)
        self.process.wait()

    def _accepts(self) -> bool:
        require(self.process.poll() is None, f"{self.name} exited: {(self.folder / 'log').read_text()}")
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def _pids(self) -> list[int]:
        pids = [self.process.pid] if self.process.poll() is None else []
        for pid in pids:
            pids += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        return pids

    def _kibibytes(self, file: str, field: str) -> int:
        lines = (line for pid in self._pids() for line in Path(f"/proc/{pid}/{file}").read_text().splitlines())
        return sum(int(line.split()[1]) for line in lines if line.startswith(field))

    def cpu_seconds(self) -> float:
        fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in self._pids())
        return sum(int(field[11]) + int(field[12]) for field in fields) / os.sysconf("SC_CLK_TCK")

    def resident_megabytes(self) -> float:
        """With the files of a cache on tmpfs, which are memory too."""
        return (self._kibibytes("status", "VmRSS:") * 1024 + file_bytes(self.folder / "cache")) / 1e6

    def empty_log(self) -> None:
        """An access log grows by 20 MB a second, and lies in memory."""
        os.truncate(self.folder / "log", 0)

    def peak_megabytes(self) -> float:
        return self._kibibytes("status", "VmHWM:") * 1024 / 1e6
