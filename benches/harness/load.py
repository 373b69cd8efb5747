"""Load from wrk, on the core that the server does not have."""

import itertools
import os
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import astuple, dataclass, field
from pathlib import Path

from .process import LOAD_CORE, SERVER_CORE, Server, require

CONNECTIONS = 64
SECONDS = 2
# The host's speed changes within a second, so only servers that take turns much faster meet the same machine.
TURN_SECONDS = 0.06
ROUNDS = 5
# Rounds beyond those that count. The ones in which the host took the most time from this machine are dropped.
SPARE_ROUNDS = 2
# Each run draws other numbers. A cache would learn a sequence that is repeated.
SEEDS = itertools.count(1)


@dataclass(frozen=True)
class Work:
    """Requests for `prefix` and a number."""

    prefix: str
    count: int = 10_000
    first: int = 0
    once: bool = False
    # Whether the number of rank n is asked for 1/n times as often as the first, and not all in turn.
    zipf: bool = False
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


Round = dict[str, Sample]


def _ticks() -> tuple[int, int, int]:
    """Of the load's core, idle and all; and those stolen from both cores."""
    lines = {name: rest for name, *rest in map(str.split, Path("/proc/stat").read_text().splitlines())}
    load, server = (list(map(int, lines[f"cpu{core}"][:8])) for core in (LOAD_CORE, SERVER_CORE))
    return load[3] + load[4], sum(load), load[7] + server[7]


class _Load:
    """One wrk against one server. It can be paused, and its pauses do not count."""

    def __init__(self, server: Server, work: Work, wrk: subprocess.Popen[str], cpu_before: float) -> None:
        self.server, self.work, self.wrk, self.cpu_before = server, work, wrk, cpu_before
        self.paused_seconds, self.paused_at = 0.0, 0.0
        self.ticks, self.ticks_at_resuming = [0, 0, 0], _ticks()

    def pause(self) -> None:
        self.wrk.send_signal(signal.SIGSTOP)
        self.paused_at = time.monotonic()
        self._count_ticks()

    def resume(self) -> None:
        self.ticks_at_resuming = _ticks()
        self.paused_seconds += time.monotonic() - self.paused_at
        self.wrk.send_signal(signal.SIGCONT)

    def _count_ticks(self) -> None:
        spans = zip(self.ticks, self.ticks_at_resuming, _ticks(), strict=True)
        self.ticks = [counted + now - then for counted, then, now in spans]

    def finish(self) -> Sample:
        # More than once, since a signal that reaches wrk's worker does not wake its main thread.
        while self.wrk.poll() is None:
            self.wrk.send_signal(signal.SIGINT)
            with suppress(subprocess.TimeoutExpired):
                self.wrk.wait(0.005)
        self._count_ticks()
        cpu, output = self.server.cpu_seconds() - self.cpu_before, self.wrk.communicate()[0]
        require("result" in output, f"wrk ended with {self.wrk.returncode} on {self.server.name}: {output}")
        requests, micros, p99, refused, broken = map(int, output.partition("result")[2].split())
        expected = 0 if self.work.status == 200 else requests
        require(requests and (refused, broken) == (expected, 0), f"{self.server.name} on {self.work.prefix}: {output}")
        self.server.empty_log()
        idle, total, stolen = self.ticks
        rate, memory = requests / (micros / 1e6 - self.paused_seconds), self.server.resident_megabytes()
        return Sample(requests, rate, cpu / requests * 1e6, p99 / 1e3, memory, 1 - idle / total, stolen / total / 2)


@contextmanager
def _under_way(server: Server, work: Work) -> Iterator[_Load]:
    url = f"{'https' if work.tls else 'http'}://127.0.0.1:{server.port}"
    order = "once" if work.once else "zipf" if work.zipf else "cycle"
    command = [
        *f"taskset --cpu-list {LOAD_CORE} wrk -t1 -c{CONNECTIONS} -d60s --timeout 30s -s".split(),
        str(Path(__file__).with_name("load.lua")),
        *(f"-H{name}: {value}" for name, value in work.headers.items()),
        *(url, "--", work.prefix, str(work.count), str(work.first), order, str(next(SEEDS))),
    ]
    environment = os.environ | {"OPENSSL_CONF": str(Path(__file__).with_suffix(".cnf"))}
    cpu_before = server.cpu_seconds()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as wrk:
        try:
            require(wrk.stdout and "under way\n" in wrk.stdout, f"wrk did not start on {server.name}")
            yield _Load(server, work, wrk, cpu_before)
        finally:
            wrk.kill()


def drive(server: Server, work: Work, seconds: float = SECONDS) -> Sample:
    """Load without a break."""
    with _under_way(server, work) as load:
        time.sleep(seconds)
        return load.finish()


def take_turns(servers: Sequence[Server], work: Work) -> Round:
    """Load on one server at a time, in short turns. Their p99 means nothing: it holds the pauses."""
    with ExitStack() as stack:
        loads, samples = [], {}
        for server in servers:
            loads.append(stack.enter_context(_under_way(server, work)))
            loads[-1].pause()
        for turn in range(round(SECONDS / TURN_SECONDS)):
            # A server finishes its open requests in the next one's turn, so the order changes.
            for load in loads if turn % 2 else loads[::-1]:
                load.resume()
                time.sleep(TURN_SECONDS)
                load.pause()
        for load in loads:
            load.resume()
            samples[load.server.name] = load.finish()
        return samples


def quiet_rounds(one_round: Callable[[], Round]) -> list[Round]:
    """The rounds that the host disturbed least."""
    rounds = [one_round() for _ in range(ROUNDS + SPARE_ROUNDS)]
    return sorted(rounds, key=lambda samples: sum(sample.stolen for sample in samples.values()))[:ROUNDS]


def median(samples: Iterable[Sample]) -> Sample:
    return Sample(*map(statistics.median, zip(*map(astuple, samples), strict=True)))
