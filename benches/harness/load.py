"""Load from wrk, on the core that the server does not have."""

import os
import statistics
import subprocess
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field
from pathlib import Path

from .process import LOAD_CORE, SERVER_CORE, Server, require

CONNECTIONS = 64
SECONDS = 2
ROUNDS = 5
# Rounds beyond those that count. The ones in which the host took the most time from this machine are dropped.
SPARE_ROUNDS = 4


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
    # Shares of the time: for which the load's core was busy, and which the host took from both cores.
    load: float
    stolen: float


def _ticks(core: int) -> tuple[int, int, int]:
    """Idle, stolen and all."""
    line = next(line for line in Path("/proc/stat").read_text().splitlines() if line.startswith(f"cpu{core} "))
    ticks = list(map(int, line.split()[1:9]))
    return ticks[3] + ticks[4], ticks[7], sum(ticks)


def drive(server: Server, work: Work, seconds: int = SECONDS) -> Sample:
    url = f"{'https' if work.tls else 'http'}://127.0.0.1:{server.port}"
    command = [
        *f"taskset --cpu-list {LOAD_CORE} wrk -t1 -c{CONNECTIONS} -d{seconds}s --timeout 30s -s".split(),
        str(Path(__file__).with_name("load.lua")),
        *(f"-H{name}: {value}" for name, value in work.headers.items()),
        *(url, "--", work.prefix, str(work.count), str(work.first), "once" if work.once else "cycle"),
    ]
    before, ticks = server.cpu_seconds(), [_ticks(LOAD_CORE), _ticks(SERVER_CORE)]
    environment = os.environ | {"OPENSSL_CONF": str(Path(__file__).with_suffix(".cnf"))}
    output = subprocess.run(command, check=True, capture_output=True, text=True, env=environment).stdout
    cpu = server.cpu_seconds() - before
    idle, stolen, total = (now - then for now, then in zip(_ticks(LOAD_CORE), ticks[0], strict=True))
    stolen += _ticks(SERVER_CORE)[1] - ticks[1][1]
    requests, micros, p99, _, refused, broken = map(int, output.partition("result")[2].split())
    expected = 0 if work.status == 200 or server.name in ("floor", "replay") else requests
    require(requests and (refused, broken) == (expected, 0), f"{server.name} on {work.prefix}: {output}")
    figures = requests / micros * 1e6, cpu / requests * 1e6, p99 / 1e3, server.resident_megabytes()
    return Sample(requests, *figures, 1 - idle / total, stolen / total / 2)


def _median(samples: Iterable[Sample]) -> Sample:
    return Sample(*map(statistics.median, zip(*map(astuple, samples), strict=True)))


def medians(one_round: Callable[[], dict[str, Sample]]) -> dict[str, Sample]:
    """Each server's medians, over the rounds that the host disturbed least."""
    rounds = [one_round() for _ in range(ROUNDS + SPARE_ROUNDS)]
    rounds.sort(key=lambda samples: sum(sample.stolen for sample in samples.values()))
    return {name: _median(samples[name] for samples in rounds[:ROUNDS]) for name in rounds[0]}
