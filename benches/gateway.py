"""A gateway as organisations run it: a signing mount of several upstreams, an access log and a rate limit."""

import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from comparison import GZIP, PLAIN, one_round
from harness import documents, servers
from harness.load import Work, drive, quiet_rounds, take_turns
from harness.process import Client, Server, require
from report import Results

LOCAL_ENTITIES = 100
# An entity takes about 12 kB, so this holds half of them.
HALF_OF_ALL = "60 MB"


def _settings(files: Path) -> str:
    """The limit is checked for each request, and never reached."""
    return f"""
        log = {{ format = 'json', access = true }}
        rate_limit.requests = '1000000/s'
        [[mdq]]
        signing = {{ certificate = '{files}/signer.pem', key = '{files}/signer.key' }}
        [[mdq.upstream]]
        aggregate = '{files}/local.xml'
        trusted = true
        """


def _responders(origin: Server, count: int) -> str:
    """Only the last has the entities, so each lookup passes all the others."""
    paths = [*(f"empty{number}" for number in range(count - 1)), "mdq"]
    return "".join(
        f"[[mdq.upstream]]\nurl = 'http://127.0.0.1:{origin.port}/{path}/'\ntrusted = true\n" for path in paths
    )


def _check_signed(server: Server, work: Work) -> None:
    """Asks for each entity once, which also fills the cache."""
    client = Client(server.port)
    for number in range(work.count):
        status, body = client.get(f"{work.prefix}{number}", work.headers)
        is_whole = body.endswith(b"</EntityDescriptor>") and b"SignatureValue" in body
        require(status == 200 and is_whole and f'"urn:bench:{number}"'.encode() in body, f"{body!r:.200}")


@contextmanager
def _warm(toml: str, work: Work) -> Iterator[Server]:
    with servers.running(toml) as server:
        _check_signed(server, work)
        yield server


def _beside_nginx(results: Results, name: str, toml: str, work: Work, origin: Server) -> None:
    """nginx fills its cache from metagate, so that both send the same signed bytes."""
    with _warm(toml, work) as metagate, servers.nginx(metagate.port, as_gateway=True) as nginx:
        _check_signed(nginx, work)
        # The allocator takes ten seconds to return what loading has freed.
        time.sleep(11)
        results.compare(name, quiet_rounds(lambda: one_round([metagate, nginx], work, origin, reaching_origin=False)))


def _too_little_memory(results: Results, what: str, toml: str, origin: Server, files: Path) -> None:
    """Beside the same proxy with room for all. The origin's requests are counted for each one alone."""
    work = replace(PLAIN, zipf=True)
    small = f"cache.memory = '{HALF_OF_ALL}'\n"
    variants = {"room": toml, "disk": f"{small}cache.dir = '{files}/{what}'\n{toml}", "no store": small + toml}
    with ExitStack() as stack:
        contenders: list[Server] = [stack.enter_context(servers.running(each)) for each in variants.values()]
        for server, name in zip(contenders, variants, strict=True):
            server.name = name
            client = Client(server.port)
            require(all(client.get(f"{work.prefix}{number}")[0] == 200 for number in range(work.count)), name)
        rounds = quiet_rounds(lambda: take_turns(contenders, work))
        for server in contenders[1:]:
            share = statistics.median(one[server.name].per_second / one["room"].per_second for one in rounds)
            before = servers.requests_served(origin)
            requests = drive(server, work).requests
            fetched = (servers.requests_served(origin) - before - 1) / requests
            results.figure(
                f"Twice what fits, Zipf-distributed, {what}, {server.name}: of the full rate; fetched",
                f"{share:.0%}; {fetched:.1%}",
                ("half; none", share >= 0.5 and fetched == 0) if server.name == "disk" else None,
            )


def gateway(results: Results, origin: Server, files: Path) -> None:
    """A signing gateway with an access log and a rate limit, at the default memory and with too little."""
    documents.key_pair(files, "signer", "rsa")
    documents.write_aggregate(files / "local.xml", [f"urn:local:{number}" for number in range(LOCAL_ENTITIES)])
    documents.signed_aggregate(files, PLAIN.count)
    settings = _settings(files)
    usual = settings + _responders(origin, 2)
    feed = f"""[[mdq.upstream]]
        aggregate = 'http://127.0.0.1:{origin.port}/aggregate.xml'
        certificate = '{files}/federation.pem'
        """
    _beside_nginx(results, "Gateway", usual, PLAIN, origin)
    _beside_nginx(results, "Gateway, gzip", usual, replace(PLAIN, headers=PLAIN.headers | GZIP), origin)
    _beside_nginx(results, "Gateway, from an aggregate", settings + feed, PLAIN, origin)
    _beside_nginx(results, "Gateway, ten upstreams", settings + _responders(origin, 9), PLAIN, origin)
    _too_little_memory(results, "passing on", servers.mounts(origin.port), origin, files)
    _too_little_memory(results, "signing", usual, origin, files)
