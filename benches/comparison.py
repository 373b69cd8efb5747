"""The same work for metagate, nginx, Varnish and the two yardsticks, in alternating rounds."""

import time
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path

from harness import documents, servers
from harness.documents import ENTITY, LOOKUP, filled
from harness.load import Sample, Work, drive, medians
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


def _answer(server: Server, work: Work) -> tuple[bytes, list[str]]:
    """The body of one answer as it was sent, and the headers that hyper does not add by itself."""
    connection = Client(server.port).connection
    connection.request("GET", f"{work.prefix}{work.first}", headers=work.headers)
    response = connection.getresponse()
    own = (pair for pair in response.getheaders() if pair[0] not in ("date", "content-length", "connection"))
    return response.read(), [f"{name}:{value}" for name, value in own]


def _replay(metagate: Server, work: Work, origin: Server | None = None) -> AbstractContextManager[Server]:
    """Sends what metagate sends, from as many bodies, and does nothing else but ask `origin`."""
    body, headers = _answer(metagate, work)
    options = [f"--copies={1 if work.once else work.count}", *(f"--header={header}" for header in headers)]
    return servers.floor(body, "replay", options + ([f"--origin=http://127.0.0.1:{origin.port}"] if origin else []))


def _compare_hits(results: Results, name: str, work: Work, origin: Server) -> None:
    with ExitStack() as stack:
        contenders: list[Server] = [
            stack.enter_context(servers.metagate(origin.port, work.tls)),
            stack.enter_context(servers.nginx(origin.port, work.tls)),
            *([] if work.tls else [stack.enter_context(servers.varnish(origin.port))]),
        ]
        for server in contenders:
            check_bodies(server, work)
        if not work.tls:
            yardsticks = _replay(contenders[0], work), servers.floor(_answer(contenders[0], work)[0])
            contenders += map(stack.enter_context, yardsticks)
        before = servers.requests_served(origin)
        samples = medians(lambda: {server.name: drive(server, work) for server in contenders})
        require(servers.requests_served(origin) == before + 1, f"{name}: some requests were no hits")
        results.compare(name, samples)


def hits(results: Results, origin: Server, _: Path) -> None:
    """MDQ and IIIDAP hits, and cached 404s."""
    _compare_hits(results, "MDQ hits", PLAIN, origin)
    _compare_hits(results, "MDQ hits, gzip", replace(PLAIN, headers=PLAIN.headers | GZIP), origin)
    _compare_hits(results, "IIIDAP hits", Work("/iiidap/identifier/86.100/"), origin)
    _compare_hits(results, "Cached 404s", replace(PLAIN, prefix="/mdq/entities/urn%3Anone%3A", status=404), origin)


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
    starters = servers.metagate, servers.nginx, servers.varnish
    cold = replace(PLAIN, prefix="/cold/entities/urn%3Abench%3A", once=True)

    def from_empty() -> dict[str, Sample]:
        samples = {}
        for start in starters:
            with start(origin.port) as server:
                samples[server.name] = _all_reach_the_origin(server, cold, origin)
                check_bodies(server, replace(cold, count=200))
        return samples | {"replay": _all_reach_the_origin(replay, cold, origin)}

    with servers.metagate(origin.port) as model, _replay(model, cold, origin) as replay:
        results.compare("Cold misses", medians(from_empty))

    # So many documents that each has passed its one second when its turn comes again.
    brief = replace(PLAIN, prefix="/brief/entities/urn%3Abench%3A", count=60_000)
    with ExitStack() as stack:
        contenders: list[Server] = [stack.enter_context(start(origin.port)) for start in starters]
        for server in contenders:
            check_bodies(server, brief)
        contenders.append(stack.enter_context(_replay(contenders[0], brief, origin)))
        time.sleep(2)
        samples = medians(lambda: {server.name: _all_reach_the_origin(server, brief, origin) for server in contenders})
    results.compare("Revalidations", samples)
