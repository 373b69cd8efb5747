"""A thousand clients on one cold key."""

import multiprocessing
import socket
import statistics
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from harness import servers
from harness.documents import ENTITY, filled
from harness.load import ROUNDS
from harness.process import Server, require
from report import Results

CLIENTS = 1000


class Distant(BaseHTTPRequestHandler):
    """An origin that is 100 ms away."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    fetches = multiprocessing.Value("i", 0)

    def do_GET(self) -> None:
        with self.fetches.get_lock():
            self.fetches.value += 1
        time.sleep(0.1)
        body = filled(ENTITY, f"urn:bench:{self.path.rpartition('A')[2]}")
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=3600")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


def _read(client: socket.socket, ending: bytes) -> bytes:
    answer = b""
    while not answer.endswith(ending) and (part := client.recv(16384)):
        answer += part
    return answer


def _rush(server: Server, number: int) -> tuple[float, int]:
    """Milliseconds from the first request to the last answer, and the origin's fetches."""
    clients = [socket.create_connection(("127.0.0.1", server.port), 30) for _ in range(CLIENTS)]
    request = f"GET /cold/entities/urn%3Abench%3A{number} HTTP/1.1\r\nHost: bench\r\n\r\n".encode()
    body = filled(ENTITY, f"urn:bench:{number}")
    time.sleep(0.2)
    Distant.fetches.value = 0
    start = time.monotonic()
    for client in clients:
        client.sendall(request)
    answers = [_read(client, body) for client in clients]
    millis = (time.monotonic() - start) * 1e3
    for answer in answers:
        require(answer.endswith(body), f"{server.name} answered {answer!r:.200}")
    for client in clients:
        client.close()
    return millis, Distant.fetches.value


def stampede(results: Results, _origin: Server, _files: Path) -> None:
    """1,000 clients on one cold key, with the origin 100 ms away."""
    distant = ThreadingHTTPServer(("127.0.0.1", 0), Distant)
    distant.handle_error = lambda *_: None  # type: ignore[method-assign]
    # A process of its own, or it would wait for the clients to release the interpreter's lock.
    process = multiprocessing.Process(target=distant.serve_forever, daemon=True)
    process.start()
    port, found = distant.server_port, {}
    toml = f"[[mdq]]\npath = '/cold/'\nupstream = [{{ url = 'http://127.0.0.1:{port}/cold/' }}]"
    with servers.running(toml) as metagate, servers.nginx(port) as nginx, servers.varnish(port) as varnish:
        for server in (metagate, nginx, varnish):
            millis, fetches = zip(*(_rush(server, number) for number in range(ROUNDS)), strict=True)
            found[server.name] = statistics.median(millis), max(fetches)
    process.kill()
    others = "; ".join(f"{name}: {found[name][0]:.0f} ms, {found[name][1]}" for name in ("nginx", "Varnish"))
    took, most = found["metagate"]
    results.figure(
        "1,000 clients on one cold key: last answer, fetches",
        f"{took:.0f} ms, {most} ({others})",
        ("150 ms, 1", took <= 150 and most == 1),
    )
