"""One proxy under soak: its clients, what its operator does to it, and the record of both."""

import http.client
import json
import random
import re
import signal
import threading
import time
from contextlib import ExitStack

from harness import servers
from harness.process import SERVER_CORE, Client, require, wait_until

from . import bodies, world
from .judge import Events, Question, Reply, Span
from .keys import Key
from .upstreams import Upstreams

# Longer than all the time-outs of one request together.
PATIENCE = 30
# A heartbeat that is so late shows that the machine, and so each upstream, has been too slow to count as healthy.
STALL = 0.5
CONNECTION_ERRORS = (OSError, http.client.HTTPException)


def _connect(port: int) -> Client:
    client = Client(port)
    client.connection.timeout = PATIENCE
    return client


def is_called_fresh(headers: http.client.HTTPMessage) -> bool:
    """`max-age=0` marks an answer that may be incomplete, and an `Age` past it a stale part (caching.md)."""
    lifetime = re.search(r"max-age=(\d+)", headers.get("Cache-Control", ""))
    is_spent = lifetime is not None and int(lifetime[1]) < max(1, int(headers.get("Age", 0)))
    return not is_spent and "detail=stale" not in headers.get("Cache-Status", "")


class Proxy:
    """It runs until `stack` ends."""

    def __init__(self, name: str, stack: ExitStack, upstreams: Upstreams, key: Key) -> None:
        self.name = name
        self.upstreams = upstreams
        self.key = key
        self.folder = stack.enter_context(servers.scratch())
        self.process = stack.enter_context(ExitStack())
        self.questions = world.questions(upstreams.urls)
        self.events = Events(outages=upstreams.outages())
        self.replies: list[Reply] = []
        # The start of each error's body, which gives its reason.
        self.reasons: dict[Reply, str] = {}
        self.stalls: list[Span] = []
        self.reloads = 0
        self.is_up = threading.Event()
        self.connections = threading.local()
        self._start()

    def _configuration(self) -> str:
        return world.configuration(self.upstreams.urls, self.key.path.parent, self.reloads)

    def _start(self) -> None:
        server = self.process.enter_context(servers.Metagate(self._configuration(), self.folder, [SERVER_CORE]))
        wait_until(lambda: _connect(server.admin).get("/readyz")[0] == 200, 60, 0.05)
        self.server = server
        self.is_up.set()

    def reload(self) -> None:
        self.reloads += 1
        draft = self.folder / "draft"
        draft.write_text(self._configuration())
        draft.rename(self.folder / "metagate.toml")
        self.server.process.send_signal(signal.SIGHUP)

    def restart(self, is_crash: bool) -> None:
        began = self.upstreams.now()
        self.is_up.clear()
        require(self.server.process.poll() is None, f"the proxy has exited: {self.log()[-2000:]}")
        if not is_crash:
            self.server.process.terminate()
            require(self.server.process.wait(PATIENCE) == 0, f"a clean stop: {self.log()[-2000:]}")
        self.process.close()
        self._start()
        restart = Span(began, self.upstreams.now())
        self.events.restarts.append(restart)
        if is_crash:
            self.events.crashes.append(restart)

    def purge(self, request: dict[str, str], upstreams: frozenset[str]) -> None:
        began = self.upstreams.now()
        status, body = _connect(self.server.admin).get(
            "/purge", {"Content-Type": "application/json"}, json.dumps(request)
        )
        require(status == 200 and json.loads(body)["stores_told"], f"the purge of {request}: {body!r}")
        self.events.purges.append(Span(began, self.upstreams.now(), upstreams, request.get("identifier")))

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def _client(self) -> Client:
        """This thread's connection to the present process, unless it has lain idle for long enough to be closed."""
        port = self.server.port
        client, used = getattr(self.connections, "last", (None, 0))
        if client is None or client.connection.port != port or time.monotonic() - used > 2:
            client = _connect(port)
        self.connections.last = (client, time.monotonic())
        return client

    def ask(self, question: Question) -> None:
        asked = self.upstreams.now()
        client = self._client()
        try:
            status, body = client.get(question.target)
        except CONNECTION_ERRORS as error:
            client.connection.close()
            status, body = 0, repr(error).encode()
        answered = self.upstreams.now()
        version, is_intact = bodies.read(question, body, self.key) if status == 200 else (None, True)
        reply = Reply(question, asked, answered, status, version, is_intact, is_called_fresh(client.headers))
        self.replies.append(reply)
        if status not in (200, 404) or not is_intact:
            self.reasons[reply] = repr(body[:300])

    def keep_asking(self, done: threading.Event, group: str, dice: random.Random, pause: float) -> None:
        while not done.wait(dice.uniform(0, 2 * pause)):
            is_due = group != "reserve" or self.upstreams.failure("low", self.upstreams.now())
            if is_due and self.is_up.wait(1):
                self.ask(dice.choice(self.questions[group]))

    def keep_hogging(self, done: threading.Event, dice: random.Random) -> None:
        """A greedy client, each of whose requests has the proxy keep something new. It must cost the others nothing."""
        while not done.wait(0.01):
            number = dice.randrange(100, 1_000_000)
            target = dice.choice([f"/resolver/collection?limit={number}", "/mdq/entities"])
            client = self._client()
            try:
                if self.is_up.is_set():
                    client.get(target, {"Accept": f"application/x-{number}, application/json"})
            except CONNECTION_ERRORS:
                client.connection.close()

    def keep_watching(self, done: threading.Event) -> None:
        """A heartbeat passes through this process and the proxy, so it is late if either gets no turn to run."""
        last = self.upstreams.now()
        while not done.wait(0.1):
            client = self._client()
            try:
                if self.is_up.is_set():
                    client.get("/healthz")
            except CONNECTION_ERRORS:
                client.connection.close()
            now = self.upstreams.now()
            if now - last > STALL:
                stall = Span(last, now, frozenset(world.UPSTREAMS))
                self.stalls.append(stall)
                self.events.outages.append(stall)
            last = now
