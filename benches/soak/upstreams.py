"""The upstreams, each a server of its own on loopback, and their outages."""

import json
import random
import re
import threading
import time
import zlib
from contextlib import ExitStack, suppress
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from . import bodies, world
from .judge import LIFETIME, TIMEOUT, Span, Version, epoch_at
from .keys import Key

# In the last seconds of each cycle, some upstreams fail.
CYCLE = 30
OUTAGE = 7
BAD_DOCUMENT = "maintenance page"
MANNERS = ("503", BAD_DOCUMENT, "hang", "close")
CONFIGURATION = "/.well-known/openid-federation"


class Upstreams:
    """They keep the soak's clock, which starts with them, and stop with `stack`."""

    def __init__(self, stack: ExitStack, key: Key, seconds: int, seed: int) -> None:
        self.key = key
        self.started = time.monotonic()
        self.issued = int(time.time())
        self.urls: dict[str, str] = {}
        self.failures = [_failures(random.Random(f"{seed} {cycle}"), cycle) for cycle in range(seconds // CYCLE + 1)]
        self.statement = lru_cache(maxsize=256)(self._statement)
        for name in world.UPSTREAMS:
            server = stack.enter_context(Upstream(name, self))
            self.urls[name] = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, daemon=True).start()
            stack.callback(server.shutdown)

    def now(self) -> float:
        return time.monotonic() - self.started

    def outages(self) -> list[Span]:
        cycles = enumerate(self.failures, 1)
        return [Span(cycle * CYCLE - OUTAGE, cycle * CYCLE, frozenset(failures)) for cycle, failures in cycles]

    def failure(self, upstream: str, now: float) -> str | None:
        cycle = int(now // CYCLE)
        is_outage = cycle < len(self.failures) and now % CYCLE >= CYCLE - OUTAGE
        return self.failures[cycle].get(upstream) if is_outage else None

    def document(self, version: Version, path: str, query: dict[str, str]) -> bytes | None:
        upstream, epoch = version
        number = int(re.findall(r"\d+", f"0 {path} {query.get('sub', '')}")[-1])
        if upstream in world.MOUNTS["/resolver/"]:
            return self._of_federation(version, path, number)
        if upstream == "listing":
            return _page(query.get("from", f"{epoch}-0")) if path == "/pages" else None
        if path == "/bootstrap.json":
            return json.dumps({"services": [[["86.100"], [f"{self.urls['node']}/"]]]}).encode()
        if path == "/entities":
            return bodies.aggregate(version)
        if not world.has(upstream, number, epoch):
            return None
        return bodies.lookup(f"86.100/{number}", version) if upstream == "node" else bodies.entity(number, version)

    def _of_federation(self, version: Version, path: str, number: int) -> bytes | None:
        """A leaf that has been removed still publishes its configuration."""
        anchor, middle, leaves = self.urls["anchor"], self.urls["middle"], self.urls["leaves"]
        listed = [each for each in world.LEAVES if world.has("middle", each, version.epoch)]
        match version.upstream, path:
            case "anchor", "/list":
                return json.dumps([middle]).encode()
            case "middle", "/list":
                return json.dumps([f"{leaves}/{each}" for each in listed]).encode()
            case "anchor", "/fetch":
                return self.statement(anchor, middle)
            case "middle", "/fetch":
                return self.statement(middle, f"{leaves}/{number}", version) if number in listed else None
            case upstream, _ if path.endswith(CONFIGURATION):
                entity = self.urls[upstream] + path.removesuffix(CONFIGURATION)
                return self.statement(entity, entity)
        return None

    def _statement(self, issuer: str, subject: str, version: Version | None = None) -> bytes:
        anchor, middle = self.urls["anchor"], self.urls["middle"]
        claims: dict[str, object] = {"iss": issuer, "sub": subject, "jwks": self.key.jwks}
        claims |= {"iat": self.issued, "exp": self.issued + 86_400}
        if version:
            claims["metadata"] = {"openid_relying_party": {"client_name": bodies.label(version)}}
        elif issuer != subject:
            claims["metadata_policy"] = {"openid_relying_party": {"contacts": {"add": ["anchor"]}}}
        elif subject in (anchor, middle):
            endpoints = {f"federation_{name}_endpoint": f"{subject}/{name}" for name in ("list", "fetch")}
            claims["metadata"] = {"federation_entity": endpoints}
        else:
            claims["metadata"] = {"openid_relying_party": {"client_uri": subject}}
        if issuer == subject != anchor:
            claims["authority_hints"] = [anchor if subject == middle else middle]
        return self.key.statement(claims)


def _failures(dice: random.Random, cycle: int) -> dict[str, str]:
    """Who fails in this cycle, and how: all in every third, and half of them in the others."""
    return {name: dice.choice(MANNERS) for name in world.UPSTREAMS if cycle % 3 == 1 or dice.random() < 0.5}


def _page(cursor: str) -> bytes:
    """A cursor names the epoch, so that all pages of one crawl belong together."""
    epoch, start = map(int, cursor.split("-"))
    rows = [{"id": each} for each in bodies.listing(Version("listing", epoch))[::-1][start : start + 20]]
    following = f"{epoch}-{start + 20}" if start < 40 else None
    return json.dumps({"immediate_subordinate_entities": rows, "next": following}).encode()


class Upstream(ThreadingHTTPServer):
    """One of them."""

    # With the default of 5, a walk's connections would be dropped while the upstream counts as healthy.
    request_queue_size = 512

    def __init__(self, name: str, upstreams: Upstreams) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.name = name
        self.upstreams = upstreams


class Handler(BaseHTTPRequestHandler):
    """One connection to an upstream."""

    server: Upstream
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        # The proxy hangs up at each time-out and restart.
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self) -> None:
        upstreams = self.server.upstreams
        now = upstreams.now()
        url = urlsplit(self.path)
        if manner := upstreams.failure(self.server.name, now):
            self._fail(manner)
            return
        version = Version(self.server.name, epoch_at(now))
        body = upstreams.document(version, unquote(url.path), dict(parse_qsl(url.query)))
        wanted = self.headers.get("Accept", "")
        self._send(200 if body else 404, body or b"", wanted if wanted.startswith("application/x-") else None)

    def _fail(self, manner: str) -> None:
        if manner == "503":
            self._send(503, b"")
        elif manner == BAD_DOCUMENT:
            self._send(200, b"<html>maintenance</html>")
        else:
            time.sleep(TIMEOUT + 1 if manner == "hang" else 0)
            self.close_connection = True

    def _send(self, status: int, body: bytes, content_type: str | None = None) -> None:
        tag = f'"{zlib.crc32(body)}"'
        unchanged = status == 200 and self.headers["If-None-Match"] == tag
        # Without a Date, whose whole seconds would cost a document up to half of its lifetime.
        self.send_response_only(304 if unchanged else status)
        for name, value in {"ETag": tag, "Cache-Control": f"max-age={LIFETIME}", "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        if content_type:
            self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(b"" if unchanged else body)
