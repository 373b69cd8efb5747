"""Load from wrk, on the core that the server does not have."""

import statistics
import subprocess
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from pathlib import Path

from .process import LOAD_CORE, Server, require

CONNECTIONS = 64
SECONDS = 3
ROUNDS = 5


@dataclass(frozen=True)
class Work:
    """Requests for `prefix` and a number."""

    prefix: str
    count: int = 10_000
    first: int = 0
    once: bool = False
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    tls: Path | None = None


@dataclass
class Sample:
    requests: float
    per_second: float
    cpu_micros: float
    p99_millis: float
    megabytes: float


def drive(server: Server, work: Work, seconds: int = SECONDS) -> Sample:
    url = f"{'https' if work.tls else 'http'}://127.0.0.1:{server.port}"
    command = [
        *f"taskset --cpu-list {LOAD_CORE} wrk -t1 -c{CONNECTIONS} -d{seconds}s --timeout 30s -s".split(),
        str(Path(__file__).with_name("load.lua")),
        *(f"-H{name}: {value}" for name, value in work.headers.items()),
        *(url, "--", work.prefix, str(work.count), str(work.first), "once" if work.once else "cycle"),
    ]
    before = server.cpu_seconds()
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    cpu = server.cpu_seconds() - before
    requests, micros, p99, _, refused, broken = map(int, output.partition("result")[2].split())
    expected = 0 if work.status == 200 or server.name == "floor" else requests
    require(requests and (refused, broken) == (expected, 0), f"{server.name} on {work.prefix}: {output}")
    return Sample(requests, requests / micros * 1e6, cpu / requests * 1e6, p99 / 1e3, server.resident_megabytes())


def median(samples: Iterable[Sample]) -> Sample:
    return Sample(*map(statistics.median, zip(*map(astuple, samples), strict=True)))
