"""Walking a large federation, and resolving its leaves."""

import base64
import json
import signal
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from comparison import PLAIN, check_bodies
from harness import documents, servers
from harness.load import Work, drive, median, quiet_rounds
from harness.process import LOAD_CORE, ROOT, SERVER_CORE, Client, Server, free_port, require, wait_until
from report import Results
from scale import JSON, hits_during

PEER = ROOT / "tests/interop/peers/openid-federation"
MODULES = ROOT / "target/interop/openid-federation"
INTERMEDIATES = 100
LEAVES = 10_000
ENTITIES = 1 + INTERMEDIATES + LEAVES


@dataclass
class Federation:
    anchor: str
    # A leaf's identifier is this and its number.
    leaf: str
    statement_bytes: int

    def mount(self, files: Path) -> str:
        documents.key_pair(files, "resolver", "ec")
        return f"""[[federation]]
            resolver = {{ entity_id = 'https://gateway.example/federation', key = '{files}/resolver.key' }}
            upstream = [{{ entity_id = '{self.anchor}' }}]
            """

    def resolves(self) -> Work:
        query = f"trust_anchor={quote(self.anchor, safe='')}&sub={quote(self.leaf, safe='')}"
        return Work(f"/federation/resolve?{query}", LEAVES)


@contextmanager
def _federation() -> Iterator[Federation]:
    ports = [free_port() for _ in range(3)]
    command = ["node", PEER / "origins.mjs", *ports, INTERMEDIATES, LEAVES]
    with servers.scratch() as folder, Server("federation", command, ports[0], folder, [LOAD_CORE]):
        size = int(Client(ports[0]).get("/bytes")[1])
        yield Federation(f"http://127.0.0.1:{ports[0]}", f"http://127.0.0.1:{ports[2]}/leaf", size)


def _tree(server: servers.Metagate) -> dict[str, int]:
    mounts = json.loads(Client(server.admin).get("/status")[1])["mounts"]
    holdings: list[dict[str, int]] = [each for mount in mounts for each in mount["holdings"] if each["kind"] == "tree"]
    return holdings[0]


def _first_resolve_millis(server: Server, federation: Federation) -> float:
    """The median over all leaves, as the client sees it. Each is asked for once."""
    client, prefix, took = Client(server.port), federation.resolves().prefix, []
    for number in range(LEAVES):
        before = time.perf_counter()
        status, body = client.get(f"{prefix}{number}")
        took.append(time.perf_counter() - before)
        require(status == 200, f"a resolve: {body!r:.200}")
        claims = json.loads(base64.urlsafe_b64decode(body.split(b".")[1] + b"=="))
        grants = claims["metadata"]["openid_relying_party"]["grant_types"]
        require((claims["sub"], grants) == (f"{federation.leaf}{number}", ["authorization_code"]), f"{claims}")
    return statistics.median(took) * 1e3


def _node_client_millis(federation: Federation) -> float:
    """The median of 300 chains, straight from the origins."""
    command = ["taskset", "--cpu-list", SERVER_CORE, "node", PEER / "client.mjs", MODULES]
    command += [federation.anchor, f"{federation.leaf}0", 300]
    result = json.loads(subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout)
    require([len(chain["links"]) for chain in result["chains"]] == [3], f"the client's chains: {result['chains']}")
    return float(statistics.median(result["millis"]))


def _cost_of_strangers(server: Server, federation: Federation) -> tuple[int, float]:
    """The requests that the origins get for 10,000 unknown subjects, and the most that the defaults allow."""
    client, prefix = Client(server.port), federation.resolves().prefix

    def requests() -> int:
        return int(Client(int(federation.anchor.rpartition(":")[2])).get("/requests")[1])

    before, started = requests(), time.monotonic()
    for number in range(LEAVES):
        require(client.get(f"{prefix}-unknown{number}")[0] == 404, "an unknown subject")
    seconds = time.monotonic() - started
    return requests() - before, 30 * (1 + seconds / 60) + (1 + INTERMEDIATES) * (1 + seconds // 10)


def _walk_again(server: servers.Metagate) -> tuple[int, bytes]:
    """The purge leaves nothing to reuse, and the reload skips the pause that follows a walk."""
    Client(server.admin).get("/purge", JSON, json.dumps({"mount": "/federation/"}))
    purged = time.monotonic()
    server.process.send_signal(signal.SIGHUP)
    # The age is that of the last finished walk, from its start, in whole seconds.
    wait_until(lambda: _tree(server)["age_seconds"] <= time.monotonic() - purged, step=0.2)
    return Client(server.port).get("/federation/collection?limit=1")


def resolver(results: Results, origin: Server, files: Path) -> None:
    """A federation of 10,000 leaves under 100 intermediates, beside @openid-federation/core."""
    what = f"Federation of {LEAVES:,} leaves under {INTERMEDIATES} intermediates"
    others = servers.mounts(origin.port)
    with servers.running(others) as server:
        idle = server.resident_megabytes()
    with _federation() as federation:
        toml = others + federation.mount(files)
        with servers.running(f"cache.memory = '2 GiB'\n{toml}") as server:
            require(_tree(server)["items"] == ENTITIES, f"the tree: {_tree(server)}")
            walked = server.seconds_to_ready
            # The allocator takes ten seconds to return what the walk has freed.
            time.sleep(11)
            beyond = ((server.resident_megabytes() - idle) * 1e6 - federation.statement_bytes) / ENTITIES / 1e3
            first = _first_resolve_millis(server, federation)
            check_bodies(server, PLAIN)
            works = {"resolve": federation.resolves(), "mdq": PLAIN}
            rounds = quiet_rounds(lambda: {name: drive(server, work, 1) for name, work in works.items()})
            strangers, allowed = _cost_of_strangers(server, federation)
        repeats, hits = (median(samples[name] for samples in rounds).per_second for name in works)
        theirs = _node_client_millis(federation)
        results.figure(f"{what}: walked in", f"{walked:.1f} s", ("30 s", walked < 30))
        results.figure(f"{what}: memory per entity beyond its statements", f"{beyond:.1f} kB", ("20 kB", beyond < 20))
        results.figure(
            f"{what}: a first resolve",
            f"{first:.2f} ms (@openid-federation/core builds the chain in {theirs:.1f} ms)",
            ("1 ms", first < 1),
        )
        results.figure(
            f"{what}: repeated resolves",
            f"{repeats:,.0f}/s (MDQ hits: {hits:,.0f}/s)",
            ("within 20% of hits", repeats > 0.8 * hits),
        )
        results.figure(
            f"{what}: requests to the origins for 10,000 unknown subjects",
            f"{strangers} (the budget and the lists allow {allowed:.0f})",
            ("no more", strangers <= allowed),
        )
        hits_during(results, "federation walks", toml, _walk_again)
