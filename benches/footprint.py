"""Memory at rest and under pressure."""

import socket
import statistics
import time
from dataclasses import replace
from pathlib import Path

from comparison import GZIP, PLAIN, check_bodies
from harness import servers
from harness.load import ROUNDS, Work, drive
from harness.process import Client, Server, require
from report import Results

BUDGET_MEGABYTES = 128


def _flood(server: Server, work: Work, total: int) -> list[float]:
    """Asks for `total` distinct identifiers, and returns the resident memory along the way."""
    first, resident = 1_000_000, []
    while first < 1_000_000 + total:
        sample = drive(server, replace(work, first=first, once=True))
        first += int(sample.requests) + 1000
        total += 1000
        resident.append(sample.megabytes)
    return resident


def memory(results: Results, origin: Server, _files: Path) -> None:
    """An idle sidecar, a million misses, too many documents, and many connections."""
    sidecar, starts = f"[[mdq]]\nupstream = [{{ url = 'http://127.0.0.1:{origin.port}/mdq/' }}]", []
    for _ in range(ROUNDS):
        with servers.running(sidecar) as server:
            time.sleep(1)
            starts.append((server.seconds_to_ready * 1e3, server.resident_megabytes()))
    millis, idle = map(statistics.median, zip(*starts, strict=True))
    results.figure(
        "Sidecar: ready after, idle memory",
        f"{millis:.0f} ms, {idle:.1f} MB",
        ("50 ms, 15 MB", millis < 50 and idle < 15),
    )

    with servers.running(sidecar) as server:
        check_bodies(server, PLAIN)
        resident = _flood(server, replace(PLAIN, prefix="/mdq/entities/urn%3Anone%3A", status=404), 1_000_000)
        before = servers.requests_served(origin)
        check_bodies(server, PLAIN)
        evicted = servers.requests_served(origin) - before - 1
    early, late = resident[len(resident) // 4], resident[-1]
    results.figure(
        "A million distinct misses: documents evicted; memory after a quarter, and after all",
        f"{evicted} of 10,000; {early:.0f} MB, {late:.0f} MB",
        ("none; flat", evicted == 0 and late < 1.05 * early),
    )

    with servers.running(f"cache.memory = '{BUDGET_MEGABYTES} MB'\n{servers.mounts(origin.port)}") as server:
        work = replace(PLAIN, prefix="/cold/entities/urn%3Abench%3A", headers=PLAIN.headers | GZIP)
        _flood(server, work, 10 * BUDGET_MEGABYTES * 1_000_000 // 8300)
        peak, allowed = server.peak_megabytes(), 1.5 * BUDGET_MEGABYTES + idle
    results.figure(
        f"Ten times the documents that fit into {BUDGET_MEGABYTES} MB, each also gzipped: peak memory",
        f"{peak:.0f} MB",
        (f"{allowed:.0f} MB", peak < allowed),
    )

    with servers.running(sidecar) as server:
        held = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(9000)]
        for connection in held:
            connection.sendall(b"GET /mdq/entities/a HTTP/1.1\r\nHost: ")
        require(Client(server.port).get(f"{PLAIN.prefix}1")[0] == 200, "an answer beside 9,000 connections")
        time.sleep(1)
        results.figure(
            "9,000 connections that each sent half a request: memory", f"{server.resident_megabytes():.0f} MB"
        )
        for connection in held:
            connection.close()
