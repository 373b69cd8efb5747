"""What a full SAML gateway costs to load, and when one entity changes. The unit is xmlsec1's time for one feed."""

import os
import re
import resource
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from comparison import GZIP
from harness import documents, servers
from harness.process import LOAD_CORE, SERVER_CORE, Client, Server, require, wait_until
from report import Results

FEEDS = 3
ENTITIES = 10_000
BOTH_CORES = [SERVER_CORE, LOAD_CORE]
RULES = ["role = 'idp'", "role = 'sp'", "entity_id = 'https://e*0.feed*.example/*'"]


def _name(feed: int, number: int) -> str:
    return f"https://e{number}.feed{feed}.example/saml"


def _lookup(feed: int, number: int) -> str:
    return "/mdq/entities/" + quote(_name(feed, number), safe="")


def _members(feed: int, count: int) -> Iterator[bytes]:
    """Every second one is an IdP."""
    templates = documents.idp_template(), documents.ENTITY
    return (documents.filled(templates[number % 2], _name(feed, number)) for number in range(count))


def _settings(files: Path, origin: Server) -> str:
    feeds = (
        f"{{ aggregate = 'http://127.0.0.1:{origin.port}/feed{feed}.xml', certificate = '{files}/federation.pem' }}"
        for feed in range(FEEDS)
    )
    collections = (f"{{ name = 'c{number}', select = {{ {rule} }} }}" for number, rule in enumerate(RULES))
    return f"""upstream.max_lifetime = '12s'
        [[mdq]]
        discovery = true
        signing = {{ certificate = '{files}/federation.pem', key = '{files}/federation.key' }}
        upstream = [{", ".join(feeds)}]
        collection = [{", ".join(collections)}]"""


def _verifying_seconds(path: Path) -> float:
    """The CPU that xmlsec1 takes. It fails if the signature is bad."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = f"xmlsec1 --verify --pubkey-cert-pem federation.pem --id-attr:ID {documents.METADATA}:EntitiesDescriptor"
    subprocess.run([*command.split(), path], cwd=path.parent, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _use(server: Server) -> bytes:
    """Fetches every output, and returns the merge. The allocator then has time to return what was freed."""
    lists = ["entities/?q=library", "discofeed", *(f"entities/c{number}" for number in range(len(RULES)))]
    for target in [*(f"/mdq/{each}" for each in lists), *(_lookup(0, n) for n in range(200)), "/mdq/entities"]:
        status, body = Client(server.port).get(target, GZIP)
        require(status == 200, f"{target} gave {status}")
    time.sleep(12)
    return body


def _measure(origin: Server, files: Path, count: int) -> tuple[float, list[float], list[float]]:
    """The feeds' megabytes; the CPU seconds of xmlsec1, the load and the change; the megabytes at peak and rest."""
    feeds = [files / f"feed{feed}.xml" for feed in range(FEEDS)]
    for feed, path in enumerate(feeds):
        documents.write_signed(path, _members(feed, count))
    changed = list(_members(0, count))
    changed[count // 2] = changed[count // 2].replace(b'Location="https://', b'Location="https://moved.', 1)
    documents.write_signed(files / "changed.xml", changed)
    units = [_verifying_seconds(feeds[0])]
    with servers.running(_settings(files, origin), BOTH_CORES) as server:
        load = server.cpu_seconds()
        _use(server)
        units.append(_verifying_seconds(feeds[0]))
        before = server.cpu_seconds()
        (files / "changed.xml").rename(feeds[0])
        wait_until(lambda: b"https://moved." in Client(server.port).get(_lookup(0, count // 2))[1], step=0.2)
        merged = _use(server)
        change, memory = server.cpu_seconds() - before, [server.peak_megabytes(), server.resident_megabytes()]
    units.append(_verifying_seconds(feeds[0]))
    require(b"https://moved." in merged and len(re.findall(b" entityID=", merged)) == FEEDS * count, "a wrong merge")
    (files / "merged.xml").write_bytes(merged)
    _verifying_seconds(files / "merged.xml")
    size = sum(path.stat().st_size for path in feeds) / 1e6
    for path in [*feeds, files / "merged.xml"]:
        path.unlink()
    return size, [statistics.median(units), load, change], memory


def cost(results: Results, origin: Server, files: Path) -> None:
    """Three signed feeds on a signing mount with discovery and collections: the load, and one change."""
    os.sched_setaffinity(0, BOTH_CORES)
    _, (_, small_load, small_change), _ = _measure(origin, files, ENTITIES // 10)
    size, (unit, load, change), (peak, rest) = _measure(origin, files, ENTITIES)
    os.sched_setaffinity(0, [LOAD_CORE])
    what = f"Three signed feeds of {size:.0f} MB"
    for part, seconds, most in [
        ("loading", load, 1.25),
        ("one entity changes, and every output is fetched", change, 2),
    ]:
        figure = f"{seconds:.1f} s of CPU, or {seconds / unit:.2f} xmlsec1 runs"
        results.figure(f"{what}: {part}", figure, (f"{most} runs", seconds <= most * unit))
    for part, megabytes, most in [("peak memory", peak, 2.75), ("memory at rest", rest, 2)]:
        figure = f"{megabytes:.0f} MB, or {megabytes / size:.2f} times their size"
        results.figure(f"{what}: {part}", figure, (f"{most} times", megabytes <= most * size))
    growth = load / small_load, change / small_change
    figure = "{:.1f} times, {:.1f} times".format(*growth)
    results.figure(f"{what}: loading and the change, beside a tenth of the entities", figure, ("12", max(growth) <= 12))
