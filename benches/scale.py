"""Large listings and aggregates, and hits while they load."""

import base64
import hashlib
import json
import os
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from comparison import PLAIN, check_bodies
from harness import documents, servers
from harness.load import drive, median, quiet_rounds
from harness.process import LOAD_CORE, ROOT, SERVER_CORE, Client, Server, free_port, require, wait_until
from report import Results

ENTITIES = 10_000
BOTH_CORES = (LOAD_CORE, SERVER_CORE)
JSON = {"Content-Type": "application/json"}


def _federation(origin: Server, files: Path, count: int, keys: str = "") -> str:
    """Three upstreams, each of which shares a hundredth of all entities with the next."""
    toml = "[[federation]]\n"
    for part in range(3):
        name = f"listing/{count}-{part}"
        documents.write_listing(
            files / name, range(count * part // 3, min(count, count * (part + 1) // 3 + count // 100))
        )
        url = f"http://127.0.0.1:{origin.port}/{name}"
        toml += f"[[federation.upstream]]\nentity_id = '{url}'\nextended_list_endpoint = '{url}'\n{keys}\n"
    return toml


def _page_micros(series: list[tuple[Server, list[str]]]) -> list[float]:
    """The median time of each series of pages, taken in turns. Each cursor is new, so each page has to be made."""
    clients, took = [Client(server.port) for server, _ in series], [list[float]() for _ in series]
    for starts in zip(*(starts[:800] for _, starts in series), strict=True):
        for client, start, times in zip(clients, starts, took, strict=True):
            cursor = base64.urlsafe_b64encode(f"{start}\0{time.monotonic_ns()}".encode()).rstrip(b"=").decode()
            before = time.perf_counter()
            status, body = client.get(f"/federation/list_extended?from=c1.{cursor}")
            times.append(time.perf_counter() - before)
            require(status == 200 and body.count(b'"id"') == 1000, f"a page: {body!r:.200}")
    return [statistics.median(times) * 1e6 for times in took]


def holdings(server: servers.Metagate) -> list[dict[str, int]]:
    return [
        each for mount in json.loads(Client(server.admin).get("/status")[1])["mounts"] for each in mount["holdings"]
    ]


def listings(results: Results, origin: Server, files: Path) -> None:
    """Crawls and pages at 10,000, 100,000 and 1,000,000 subordinates."""
    crawls, series = [], list[tuple[Server, list[str]]]()
    with ExitStack() as stack:
        for count in (10_000, 100_000, 1_000_000):
            toml, everyone = _federation(origin, files, count), sorted(map(documents.subordinate, range(count)))
            server = stack.enter_context(servers.running(toml))
            crawls.append(server.seconds_to_ready)
            resident = server.resident_megabytes() * 1e6 / count
            held = sum(holding["bytes"] for holding in holdings(server)) / count
            require(json.loads(Client(server.port).get("/federation/list")[1]) == everyone, "the merged list")
            series.append((server, everyone[: -1001 : count // 1000]))
        pages = _page_micros(series)
        ends = _page_micros([(server, [everyone[place]] * 800) for place in (0, -1001)])
    sizes = "at 10,000, 100,000 and 1,000,000 subordinates"
    results.figure(f"Crawl and merge {sizes}", ", ".join(f"{each:.2f} s" for each in crawls), ("5 s", crawls[-1] < 5))
    flat = ("within 20%", max(pages) < 1.2 * min(pages))
    results.figure(f"A new page of 1,000 {sizes}", ", ".join(f"{each:.0f} µs" for each in pages), flat)
    results.figure(
        "The first and the last page of 1,000,000",
        "{:.0f} µs, {:.0f} µs".format(*ends),
        ("within 20%", max(ends) < 1.2 * min(ends)),
    )
    results.figure(
        "Memory per subordinate: the listings, the whole process",
        f"{held:.0f} bytes, {resident:.0f} bytes",
        ("150 bytes", held < 150),
    )

    with servers.running(_federation(origin, files, 1_000_000, "max_lifetime = '10s'")) as server:
        client, before = Client(server.port), servers.requests_served(origin)
        client.get("/federation/list_extended")
        tag = client.headers["ETag"]
        wait_until(lambda: servers.requests_served(origin) > before + 1100, step=0.2)
        wait_until(lambda: all(holding["age_seconds"] < 5 for holding in holdings(server)), step=0.2)
        require(Client(server.port).get("/federation/list_extended", {"If-None-Match": tag})[0] == 304, "a kept ETag")


def _aggregate(files: Path, location: object) -> str:
    documents.key_pair(files, "signer", "rsa")
    return f"""[[mdq]]
        path = '/signed/'
        signing = {{ certificate = '{files}/signer.pem', key = '{files}/signer.key' }}
        upstream = [{{ aggregate = '{location}', certificate = '{files}/federation.pem' }}]
        """


def _signed_per_second(port: int, base: str, count: int) -> float:
    """Each entity is asked for once, by hash, by four clients."""

    def ask(numbers: range) -> None:
        client = Client(port)
        for number in numbers:
            name = f"urn:bench:{number}"
            status, body = client.get(f"{base}%7Bsha1%7D{hashlib.sha1(name.encode()).hexdigest()}", PLAIN.headers)
            require(status == 200 and f'"{name}"'.encode() in body and b"SignatureValue" in body, f"{body!r:.200}")

    start = time.monotonic()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(ask, [range(first, count, 4) for first in range(4)]))
    return count / (time.monotonic() - start)


def _pyff(files: Path) -> Server:
    folder, port = files / "pyff", free_port()
    folder.mkdir()
    (folder / "pipeline.yaml").write_text(f"""
        - when update:
            - load: [{files}/aggregate.xml verify {files}/federation.pem]
            - break
        - when request:
            - select
            - first
            - finalize: {{cacheDuration: PT1H, validUntil: P7D}}
            - sign: {{key: {files}/signer.key, cert: {files}/signer.pem}}
            - emit application/samlmetadata+xml
            - break""")
    pyffd = ROOT / "target/interop/pyff/bin/pyffd"
    command = f"env PYFF_LOCAL_COPY_DIR={folder} {pyffd} -f -H 127.0.0.1 -P {port} -p {folder}/pid pipeline.yaml"
    return Server("pyFF", command.split(), port, folder, BOTH_CORES)


def aggregates(results: Results, _origin: Server, files: Path) -> None:
    """10,000 entities from a signed aggregate, beside pyFF. Both may use both cores."""
    aggregate = documents.signed_aggregate(files, ENTITIES)
    toml, rounds = _aggregate(files, aggregate), []
    os.sched_setaffinity(0, BOTH_CORES)
    for _round in range(3):
        with servers.running(toml, BOTH_CORES) as server:
            # The allocator takes ten seconds to return what verifying has freed.
            time.sleep(11)
            figures = server.seconds_to_ready, server.resident_megabytes(), server.peak_megabytes()
            rounds.append((*figures, _signed_per_second(server.port, "/signed/entities/", ENTITIES)))
    ready, held, peak, rate = map(statistics.median, zip(*rounds, strict=True))
    with _pyff(files) as pyff:
        wait_until(lambda: json.loads(Client(pyff.port).get("/api/status")[1])["store"]["size"] >= ENTITIES, 600, 0.25)
        their_ready = time.monotonic() - pyff.started
        time.sleep(11)
        theirs = pyff.resident_megabytes(), pyff.peak_megabytes(), _signed_per_second(pyff.port, "/entities/", 2000)
    os.sched_setaffinity(0, [LOAD_CORE])
    what = f"Aggregate of {aggregate.stat().st_size / 1e6:.0f} MB"
    results.figure(f"{what}: ready after", f"{ready:.1f} s (pyFF: {their_ready:.0f} s)", ("3 s", ready < 3))
    results.figure(f"{what}: memory once loaded", f"{held:.0f} MB (pyFF: {theirs[0]:,.0f} MB)", ("250 MB", held < 250))
    results.figure(f"{what}: peak memory", f"{peak:.0f} MB (pyFF: {theirs[1]:,.0f} MB)", ("800 MB", peak < 800))
    results.figure(
        f"{what}: first-time answers signed with RSA-2048",
        f"{rate:,.0f}/s (pyFF: {theirs[2]:.0f}/s)",
        ("1,000/s", rate >= 1000),
    )


def hits_during(
    results: Results, what: str, toml: str, reload: Callable[[servers.Metagate], tuple[int, bytes]]
) -> None:
    with servers.running(toml) as server:
        check_bodies(server, PLAIN)
        stop, loads = threading.Event(), []

        def keep_loading() -> None:
            while not stop.is_set():
                loads.append(reload(server)[0])

        loader = threading.Thread(target=keep_loading)
        loader.start()
        sample = median(samples[what] for samples in quiet_rounds(lambda: {what: drive(server, PLAIN)}))
        stop.set()
        loader.join()
    require(set(loads) == {200}, f"the loads beside the hits ended in {loads}")
    figure = f"{sample.p99_millis:.1f} ms at {sample.per_second:,.0f}/s"
    results.figure(f"p99 of hits during {what}, on the same core", figure, ("10 ms", sample.p99_millis < 10))


def interference(results: Results, origin: Server, files: Path) -> None:
    """Hits while crawls or aggregate loads follow each other without a pause."""

    def purging(mount: str, target: str) -> Callable[[servers.Metagate], tuple[int, bytes]]:
        def reload(server: servers.Metagate) -> tuple[int, bytes]:
            Client(server.admin).get("/purge", JSON, json.dumps({"mount": mount}))
            return Client(server.port).get(mount + target)

        return reload

    documents.signed_aggregate(files, ENTITIES)
    base, url = servers.mounts(origin.port), f"http://127.0.0.1:{origin.port}/aggregate.xml"
    hits_during(
        results,
        "crawls of 1,000,000",
        base + _federation(origin, files, 1_000_000),
        purging("/federation/", "list_extended"),
    )
    hits_during(results, "aggregate loads", base + _aggregate(files, url), purging("/signed/", "entities/urn:bench:1"))
