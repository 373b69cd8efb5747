"""The discovery index beside pyFF, and hits while an index is built or entities are preloaded."""

import json
import os
import statistics
import time
from pathlib import Path
from urllib.parse import quote

from harness import documents, servers
from harness.process import LOAD_CORE, ROOT, Client, Server, free_port, require, wait_until
from report import Results
from scale import BOTH_CORES, ENTITIES, JSON, hits_during, holdings

ACCEPT_JSON = {"Accept": "application/json"}


def _discovering(aggregate: Path) -> str:
    return f"[[mdq]]\npath = '/discovery/'\ndiscovery = true\nupstream = [{{ aggregate = '{aggregate}' }}]\n"


def _idps(files: Path) -> Path:
    path = files / "idps.xml"
    if not path.exists():
        documents.write_idps(path, ENTITIES)
    return path


def _search_millis(port: int, base: str, count: int) -> float:
    """The median time of searches that each differ, as people type them: the start of a place and of a kind."""
    client, took = Client(port), []
    for number in range(0, ENTITIES, max(1, ENTITIES // count)):
        query = documents.place(number)[: 3 + number % 6] + " univ" * (number % 2)
        before = time.perf_counter()
        status, body = client.get(f"{base}entities/?q={quote(query)}", ACCEPT_JSON)
        took.append(time.perf_counter() - before)
        require(status == 200 and b'"entityID"' in body, f"a search for {query}: {body!r:.200}")
    return statistics.median(took) * 1e3


def _first_search_seconds(port: int, base: str) -> float:
    """It waits for whatever has still to be built."""
    before = time.monotonic()
    require(Client(port).get(f"{base}entities/?q={documents.place(0)}", ACCEPT_JSON)[0] == 200, "the first search")
    return time.monotonic() - before


def _pyff(files: Path, aggregate: Path) -> Server:
    folder, port = files / "pyff-discovery", free_port()
    folder.mkdir()
    (folder / "pipeline.yaml").write_text(f"""
        - when update:
            - load: [{aggregate}]
            - break
        - when request:
            - select
            - discojson
            - emit application/json
            - break""")
    pyffd = ROOT / "target/interop/pyff/bin/pyffd"
    command = f"env PYFF_LOCAL_COPY_DIR={folder} {pyffd} -f -H 127.0.0.1 -P {port} -p {folder}/pid pipeline.yaml"
    return Server("pyFF", command.split(), port, folder, BOTH_CORES)


def discovery(results: Results, origin: Server, files: Path) -> None:
    """The index of 10,000 IdPs beside pyFF, and hits while it is built or 10,000 entities are preloaded."""
    aggregate = _idps(files)
    os.sched_setaffinity(0, BOTH_CORES)
    with servers.running(_discovering(aggregate), BOTH_CORES) as server:
        # It is ready once the aggregate is loaded, and the first search waits for the index.
        first_answer = server.seconds_to_ready + _first_search_seconds(server.port, "/discovery/")
        index = next(each for each in holdings(server) if str(each["kind"]) == "index")
        require(index["items"] == ENTITIES, "all IdPs in the index")
        search = _search_millis(server.port, "/discovery/", 2000)
        log = (server.folder / "log").read_text()
        build = int(next(line for line in log.splitlines() if "index is built" in line).rpartition("millis=")[2]) / 1e3
    with _pyff(files, aggregate) as pyff:
        wait_until(lambda: json.loads(Client(pyff.port).get("/api/status")[1])["store"]["size"] >= ENTITIES, 600, 0.25)
        _first_search_seconds(pyff.port, "/")
        their_first_answer = time.monotonic() - pyff.started
        their_search = _search_millis(pyff.port, "/", 20)
    os.sched_setaffinity(0, [LOAD_CORE])

    what = f"Discovery of {ENTITIES:,} IdPs ({aggregate.stat().st_size / 1e6:.0f} MB)"
    megabytes = index["bytes"] / 1e6
    results.figure(f"{what}: building the index", f"{build:.2f} s", ("1 s", build < 1))
    results.figure(f"{what}: its memory", f"{megabytes:.0f} MB", ("30 MB", megabytes < 30))
    results.figure(f"{what}: first answer after the start", f"{first_answer:.1f} s (pyFF: {their_first_answer:.0f} s)")
    results.figure(f"{what}: a new search", f"{search:.2f} ms (pyFF: {their_search:,.0f} ms)", ("1 ms", search < 1))
    _hits_meanwhile(results, origin, files)


def _hits_meanwhile(results: Results, origin: Server, files: Path) -> None:
    aggregate = _idps(files)

    def index_anew(server: servers.Metagate) -> tuple[int, bytes]:
        """The aggregate is changed, so it is read again too. A search for the change shows the new index."""
        mark = f"Mark{time.monotonic_ns()}"
        documents.write_marked(aggregate, files / "changing.xml", mark)
        client = Client(server.port)
        wait_until(lambda: mark.encode() in client.get(f"/discovery/entities/?q={mark}", ACCEPT_JSON)[1], step=0.1)
        return 200, b""

    def preload_anew(server: servers.Metagate) -> tuple[int, bytes]:
        """A purge makes it start again before it is done."""
        before = servers.requests_served(origin)
        wait_until(lambda: servers.requests_served(origin) > before + ENTITIES // 10, step=0.5)
        return Client(server.admin).get("/purge", JSON, json.dumps({"mount": "/preloaded/"}))

    base = servers.mounts(origin.port)
    documents.write_marked(aggregate, files / "changing.xml", "Mark")
    hits_during(results, "discovery indexing", base + _discovering(files / "changing.xml"), index_anew)
    names = [f"urn:bench:preloaded:{number}" for number in range(ENTITIES)]
    upstream = f"url = 'http://127.0.0.1:{origin.port}/cold/', preload_rate = '1000/s', preload = {json.dumps(names)}"
    preloading = f"[[mdq]]\npath = '/preloaded/'\nupstream = [{{ {upstream} }}]\n"
    hits_during(results, "preloading at up to 1,000 entities a second", base + preloading, preload_anew)
