"""Ten minutes of short lifetimes, changing documents, outages and reloads, with every answer checked."""

import itertools
import json
import random
import re
import signal
import statistics
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from harness import servers
from harness.documents import ENTITY, LOOKUP, filled
from harness.process import Client, Server, require
from report import Results

SECONDS = 600
IDENTIFIERS = 600
LIFETIME = 2
CHANGE_EVERY = 5
# In each cycle the upstreams fail for its last seconds, each time in another way.
CYCLE, OUTAGE = 40, 8


def _version(at: float) -> int:
    return int(at // CHANGE_EVERY)


def _exists(number: int) -> bool:
    return number % 5 != 0


def _document(kind: str, number: int, version: int) -> bytes:
    """The version stands in the body, so that a client can tell how old it is."""
    if kind == "iiidap":
        return filled(LOOKUP.replace("Sample node", f"version {version}"), f"86.100/{number}")
    return filled(ENTITY.replace("Library portal", f"version {version}"), f"urn:bench:{number}")


def _listing(version: int) -> list[str]:
    return [f"https://e{number:03}.example/version {version}" for number in range(60)]


class Moody(BaseHTTPRequestHandler):
    """All the upstreams. Of the two MDQ responders, the first has the even numbers."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        now, url = time.time(), urlsplit(self.path)
        kind, number = url.path.split("/")[1], int(re.findall(r"\d+", "0" + unquote(url.path))[-1])
        if now % CYCLE >= CYCLE - OUTAGE:
            self._fail(int(now // CYCLE) % 4)
        elif kind == "bootstrap.json":
            self._send(
                200, json.dumps({"services": [[["86.100"], [f"http://{self.headers['Host']}/iiidap/"]]]}).encode()
            )
        elif kind == "listing":
            # A cursor names the version, so that all pages of one crawl belong together.
            version, start = map(int, parse_qs(url.query).get("from", [f"{_version(now)}-0"])[0].split("-"))
            rows = [{"id": each} for each in _listing(version)[::-1][start : start + 20]]
            cursor = f"{version}-{start + 20}" if start < 40 else None
            self._send(200, json.dumps({"immediate_subordinate_entities": rows, "next": cursor}).encode())
        elif _exists(number) and kind in ("iiidap", ("even", "odd")[number % 2]):
            self._send(200, _document(kind, number, _version(now)))
        else:
            self._send(404, b"")

    def _fail(self, manner: int) -> None:
        if manner == 0:
            self._send(503, b"")
        elif manner == 1:
            self._send(200, b"<html>maintenance</html>")
        else:
            time.sleep(3 if manner == 2 else 0)
            self.close_connection = True

    def _send(self, status: int, body: bytes) -> None:
        tag = f'"{hash(body)}"'
        unchanged = status == 200 and self.headers["If-None-Match"] == tag
        self.send_response(304 if unchanged else status)
        for name, value in {"ETag": tag, "Cache-Control": f"max-age={LIFETIME}", "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(b"" if unchanged else body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def _verdict(client: Client, kind: str, number: int) -> str:
    """Asks once. Verdicts in capitals are faults."""
    targets = {
        "mdq": f"/mdq/entities/urn:bench:{number}",
        "iiidap": f"/iiidap/identifier/86.100/{number}",
        "listing": "/federation/list",
    }
    asked = time.time()
    status, body = client.get(targets[kind])
    exists = kind == "listing" or _exists(number)
    if status == 404:
        return "FALSE 404" if exists else "absent"
    if status != 200:
        return "outage" if status in (502, 503, 504) else "WRONG STATUS"
    version = int((re.findall(rb"version (\d+)", body) or [0])[0])
    if not exists or (
        json.loads(body) != _listing(version) if kind == "listing" else body != _document(kind, number, version)
    ):
        return "WRONG BODY"
    if "stale" in client.headers["Cache-Status"].rpartition("detail=")[2] and "hit" in client.headers["Cache-Status"]:
        return "stale"
    return "fresh" if version >= _version(asked - LIFETIME - 1) else "OLD BUT CALLED FRESH"


def soak(results: Results, _origin: Server, _files: Path) -> None:
    """Ten minutes of changes, outages and reloads. It is not part of the default run."""
    upstream = ThreadingHTTPServer(("127.0.0.1", 0), Moody)
    upstream.handle_error = lambda *_: None  # type: ignore[method-assign]
    threading.Thread(target=upstream.serve_forever, daemon=True).start()
    base, end = f"http://127.0.0.1:{upstream.server_port}", time.monotonic() + SECONDS
    toml = f"""cache.dir = 'store'
        mdq = [{{ upstream = [{{ url = '{base}/even/' }}, {{ url = '{base}/odd/' }}] }}]
        iiidap = [{{ bootstrap = '{base}/bootstrap.json' }}]
        federation = [{{ upstream = [{{ entity_id = '{base}/anchor', extended_list_endpoint = '{base}/listing' }}] }}]
        """

    def ask(seed: int) -> Counter[str]:
        client, dice, verdicts = Client(server.port), random.Random(seed), Counter[str]()
        while time.monotonic() < end:
            verdicts[
                _verdict(client, dice.choice(["mdq", "mdq", "iiidap", "listing"]), dice.randrange(IDENTIFIERS))
            ] += 1
        return verdicts

    with servers.running(toml) as server, ThreadPoolExecutor(8) as pool:
        clients, resident = pool.map(ask, range(8)), []
        for reloads in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
            (server.folder / "metagate.toml").write_text(f"upstream.max_concurrent = {8 + reloads % 8}\n{toml}")
            server.process.send_signal(signal.SIGHUP)
            time.sleep(3)
            resident.append(server.resident_megabytes())
        verdicts, log = sum(clients, Counter[str]()), (server.folder / "log").read_text()
    upstream.shutdown()
    fifth = len(resident) // 5
    early, late = statistics.median(resident[fifth : 2 * fifth]), statistics.median(resident[-fifth:])
    faults = sum(count for verdict, count in verdicts.items() if verdict.isupper())
    results.figure(
        f"Soak with {log.count('configuration reloaded')} reloads: answers; memory in minutes 3–4 and 9–10",
        ", ".join(f"{count:,} {verdict}" for verdict, count in verdicts.most_common())
        + f"; {early:.0f} MB, {late:.0f} MB",
        ("none wrong; no growth", faults == 0 and late < 1.1 * early),
    )
    require(faults == 0 and late < 1.1 * early and verdicts["stale"] and "panicked" not in log, "the soak")
