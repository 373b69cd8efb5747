"""The same work for metagate, nginx, Varnish and the two yardsticks, taking turns."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from harness import documents, servers
from harness.documents import ENTITY, LOOKUP, filled
from harness.load import Round, Work, drive, quiet_rounds, take_turns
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


@contextmanager
def _yardsticks(metagate: Server, work: Work, origin: Server | None = None) -> Iterator[list[Server]]:
    """The replay, which sends what metagate sends, from as many bodies, after asking `origin`; and else the floor."""
    connection = Client(metagate.port).connection
    connection.request("GET", f"{work.prefix}{work.first}", headers=work.headers)
    response = connection.getresponse()
    answer = response.status, response.read()
    added_by_hyper = "date", "content-length", "connection"
    options = [f"--header={name}:{value}" for name, value in response.getheaders() if name not in added_by_hyper]
    options.append(f"--copies={1 if work.once else work.count}")
    if origin:
        with servers.floor("replay", *answer, [*options, f"--origin=http://127.0.0.1:{origin.port}"]) as replay:
            yield [replay]
    else:
        with servers.floor("replay", *answer, options) as replay, servers.floor("floor", *answer) as floor:
            yield [replay, floor]


def one_round(contenders: list[Server], work: Work, origin: Server, reaching_origin: bool) -> Round:
    """Short turns for the rates, and then runs without a break for the p99."""

    def counted(load: Callable[[], Round]) -> Round:
        before = servers.requests_served(origin)
        samples = load()
        fetches = servers.requests_served(origin) - before - 1
        share = fetches / sum(sample.requests for sample in samples.values())
        as_meant = 0.98 < share < 1.03 if reaching_origin else fetches == 0
        require(as_meant, f"{share:.2%} of the requests to {', '.join(samples)} for {work.prefix} reached the origin")
        return samples

    def p99(server: Server, seconds: float) -> float:
        unseen = replace(work, first=1_000_000) if work.once else work
        return counted(lambda: {server.name: drive(server, unseen, seconds)})[server.name].p99_millis

    samples = counted(lambda: take_turns(contenders, work))
    # One stall of the host sets the p99 of a whole run of hits, so those get several short ones.
    runs = [[p99(server, seconds) for server in contenders] for seconds in ([1.0] if reaching_origin else [0.3] * 3)]
    for server, each in zip(contenders, zip(*runs, strict=True), strict=True):
        samples[server.name].p99_millis = statistics.median(each)
    return samples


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
            contenders += stack.enter_context(_yardsticks(contenders[0], work))
        results.compare(name, quiet_rounds(lambda: one_round(contenders, work, origin, reaching_origin=False)))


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


def misses(results: Results, origin: Server, _: Path) -> None:
    """Cold misses, and revalidations that get a 304."""
    starters = servers.metagate, servers.nginx, servers.varnish
    cold = replace(PLAIN, prefix="/cold/entities/urn%3Abench%3A", once=True)

    def from_empty() -> Round:
        with ExitStack() as stack:
            caches: list[Server] = [stack.enter_context(start(origin.port)) for start in starters]
            replay = stack.enter_context(_yardsticks(caches[0], cold, origin))
            samples = one_round(caches + replay, cold, origin, reaching_origin=True)
            for server in caches:
                check_bodies(server, replace(cold, count=200))
            return samples

    results.compare("Cold misses", quiet_rounds(from_empty))

    # So many documents that each has passed its one second when its turn comes again.
    brief = replace(PLAIN, prefix="/brief/entities/urn%3Abench%3A", count=60_000)
    with ExitStack() as stack:
        contenders: list[Server] = [stack.enter_context(start(origin.port)) for start in starters]
        for server in contenders:
            check_bodies(server, brief)
        contenders += stack.enter_context(_yardsticks(contenders[0], brief, origin))
        time.sleep(2)
        results.compare(
            "Revalidations", quiet_rounds(lambda: one_round(contenders, brief, origin, reaching_origin=True))
        )
