"""Folders, ports, processes and requests for the interoperability cases. Start them with ./run."""

import contextlib
import http.client
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import unittest
from dataclasses import dataclass
from pathlib import Path

PEERS = Path(__file__).resolve().parent / "peers"
STATE = PEERS.parents[2] / "target" / "interop"
SAML = "application/samlmetadata+xml"

# Seconds. It bounds every wait, and is long because only a failing case reaches it.
PATIENCE = 90


def installed(environment, program="python"):
    return STATE / environment / "bin" / program


def clean_environment(folder):
    """Without the caller's proxy settings and METAGATE_ variables."""
    return {"PATH": "/usr/bin:/bin", "LANG": "C.UTF-8", "HOME": str(folder), "TMPDIR": str(folder)}


def run(folder, *command, check=True, **variables):
    result = subprocess.run(
        command,
        cwd=folder,
        env=clean_environment(folder) | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=PATIENCE,
    )
    if check and result.returncode != 0:
        raise AssertionError(f"{command} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def wait_until(condition, complaint):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(complaint())
        time.sleep(0.1)


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


class Server:
    """A folder, a port on loopback, and the process that will listen there."""

    def __init__(self, case, name):
        self.folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=case.folder))
        self.log = self.folder / "log"
        self.process = None
        # Bound, but never listening: the server can bind the port too, and the kernel gives it to no
        # one else, either before the server starts or after it stops.
        reservation = case.enterClassContext(socket.socket())
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        self.port = reservation.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.address}"
        case.addClassCleanup(self.stop)

    def spawn(self, *command, **variables):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                # The server also ends if the tests are killed before they can clean up.
                ["setpriv", "--pdeathsig", "TERM", *command],
                cwd=self.folder,
                env=clean_environment(self.folder) | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def start(self, *command, is_ready=lambda: True, **variables):
        self.spawn(*command, **variables)

        def is_up():
            if self.process.poll() is not None:
                raise AssertionError(f"{command} exited with {self.process.returncode}\n{self.log_tail()}")
            return self.is_listening() and is_ready()

        wait_until(is_up, lambda: f"{command} did not get ready\n{self.log_tail()}")

    def stop(self):
        """As abruptly as a crash, and with all its workers."""
        if process := self.process:
            self.process = None
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait(PATIENCE)
            wait_until(lambda: not self.is_listening(), lambda: f"{self.address} is still open")

    def is_listening(self):
        with socket.socket() as probe:
            probe.settimeout(PATIENCE)
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def log_tail(self):
        return "\n".join([f"{self.log} ends:", *self.log.read_text(errors="replace").splitlines()[-10:]])

    def get(self, target, accept="*/*", expect=(200,)):
        """Fails the case unless the status is among those to `expect`."""
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=PATIENCE)) as connection:
            connection.request("GET", target, headers={"Accept": accept})
            response = connection.getresponse()
            answer = Answer(response.status, response.headers, response.read())
        if answer.status not in expect:
            raise AssertionError(
                f"GET {self.url}{target} (Accept: {accept}) gave {answer.status}, expected {expect}\n"
                f"{answer.headers}{answer.body[:500]!r}\n{self.log_tail()}"
            )
        return answer


class Metagate(Server):
    def __init__(self, case):
        super().__init__(case, "metagate")

    def serve(self, mounts):
        config = self.folder / "metagate.toml"
        config.write_text(f"""
            listen = "{self.address}"
            log.access = true
            # The peers are slow on a loaded machine.
            upstream.connect_timeout = "{PATIENCE}s"
            upstream.silence_timeout = "{PATIENCE}s"
            upstream.document_timeout = "{PATIENCE}s"
            {mounts}
        """)
        self.start(os.environ["METAGATE"], "serve", "--config", config, is_ready=self.is_ready)
        return self

    def is_ready(self):
        return self.get("/readyz", expect=(200, 503)).status == 200


class Case(unittest.TestCase):
    """Each class has a `folder`, and its servers stop when its last test has run."""

    maxDiff = None

    @classmethod
    def setUpClass(cls):
        cls.folder = STATE / "work" / cls.__name__
        cls.folder.mkdir(parents=True)
