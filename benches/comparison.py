"""The same work for metagate, nginx and Varnish, in alternating rounds."""

import gzip
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path

from harness import documents, servers
from harness.documents import ENTITY, LOOKUP, filled
from harness.load import ROUNDS, Sample, Work, drive, median
from harness.process import Client, Server, require
from report import Results

PLAIN = Work("/mdq/entities/urn%3Abench%3A", headers={"Accept": "application/samlmetadata+xml"})
GZIP = {"Accept-Encoding": "gzip"}
CLOSE = {"Connection": "close"}


def _expected(work: Work, number: int) -> bytes:
    if work.status == 404:
        return b"no upstream has this entity\n"
    return filled(LOOKUP, f"86.100/{number}") if "iiidap" in work.prefix else filled(ENTITY, f"urn:bench:{number}")


def check_bodies(server: Server, work: Work) -> None:
    """Asks for each document once, which also fills the cache."""
    client = Client(server.port, work.tls and work.tls / "tls.pem")
    headers = {name: value for name, value in work.headers.items() if name not in CLOSE}
    for number in range(work.first, work.first + work.count):
        answer = client.get(f"{work.prefix}{number}", headers)
        require(answer == (work.status, _expected(work, number)), f"{server.name} answered {answer!r:.200}")
        require(client.headers["Content-Encoding"] == headers.get("Accept-Encoding"), f"{server.name}'s encoding")


def _compare_hits(results: Results, name: str, work: Work, origin: Server, floor_body: bytes | None = None) -> None:
    with ExitStack() as stack:
        contenders: list[Server] = [
            stack.enter_context(servers.metagate(origin.port, work.tls)),
            stack.enter_context(servers.nginx(origin.port, work.tls)),
            *([] if work.tls else [stack.enter_context(servers.varnish(origin.port))]),
        ]
        for server in contenders:
            check_bodies(server, work)
        contenders += [] if floor_body is None else [stack.enter_context(servers.floor(floor_body))]
        before, samples = servers.requests_served(origin), defaultdict(list)
        for _ in range(ROUNDS):
            for server in contenders:
                samples[server.name].append(drive(server, work))
        require(servers.requests_served(origin) == before + 1, f"{name}: some requests were no hits")
        results.compare(name, {server: median(rounds) for server, rounds in samples.items()})


def hits(results: Results, origin: Server, _: Path) -> None:
    """MDQ and IIIDAP hits, and cached 404s."""
    entity, absent = _expected(PLAIN, 0), replace(PLAIN, prefix="/mdq/entities/urn%3Anone%3A", status=404)
    lookups = Work("/iiidap/identifier/86.100/")
    _compare_hits(results, "MDQ hits", PLAIN, origin, entity)
    _compare_hits(
        results, "MDQ hits, gzip", replace(PLAIN, headers=PLAIN.headers | GZIP), origin, gzip.compress(entity)
    )
    _compare_hits(results, "IIIDAP hits", lookups, origin, _expected(lookups, 0))
    _compare_hits(results, "Cached 404s", absent, origin, _expected(absent, 0))


def connections(results: Results, origin: Server, files: Path) -> None:
    """MDQ hits over TLS, and with a new connection each."""
    documents.key_pair(files, "tls", "ec")
    closing = replace(PLAIN, headers=PLAIN.headers | CLOSE)
    _compare_hits(results, "Hits over TLS", replace(PLAIN, tls=files), origin)
    _compare_hits(results, "A new connection each", closing, origin)
    _compare_hits(results, "A new TLS connection each", replace(closing, tls=files), origin)


def _all_reach_the_origin(server: Server, work: Work, origin: Server) -> Sample:
    before = servers.requests_served(origin)
    sample = drive(server, work)
    share = (servers.requests_served(origin) - before) / sample.requests
    require(0.98 < share < 1.02, f"{share:.0%} of {server.name}'s requests for {work.prefix} reached the origin")
    return sample


def misses(results: Results, origin: Server, _: Path) -> None:
    """Cold misses, and revalidations that get a 304."""
    starters: Sequence[Callable[[int], AbstractContextManager[Server]]] = (
        servers.metagate,
        servers.nginx,
        servers.varnish,
    )
    cold, samples = replace(PLAIN, prefix="/cold/entities/urn%3Abench%3A", once=True), defaultdict(list)
    for _round in range(ROUNDS):
        for start in starters:
            with start(origin.port) as server:
                samples[server.name].append(_all_reach_the_origin(server, cold, origin))
                check_bodies(server, replace(cold, count=200))
    results.compare("Cold misses", {server: median(rounds) for server, rounds in samples.items()})

    # So many documents that each has passed its one second when its turn comes again.
    brief, samples = replace(PLAIN, prefix="/brief/entities/urn%3Abench%3A", count=60_000), defaultdict(list)
    with ExitStack() as stack:
        contenders = [stack.enter_context(start(origin.port)) for start in starters]
        for server in contenders:
            check_bodies(server, brief)
        time.sleep(2)
        for _round in range(ROUNDS):
            for server in contenders:
                samples[server.name].append(_all_reach_the_origin(server, brief, origin))
    results.compare("Revalidations", {server: median(rounds) for server, rounds in samples.items()})
