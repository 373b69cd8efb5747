"""Two replicas behind nginx and HAProxy, with the manual's settings, restarted in turn under load."""

import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor

from fixtures import by_name, entity_ids, plain_aggregate
from harness import PATIENCE, PEERS, SAML, Case, Metagate, Server, wait_until

MANUAL = (PEERS.parents[2] / "docs" / "deployment.md").read_text()
ENTITY = "https://idp.example.org/saml//idp"


class RollingRestart(Case):
    def setUp(self):
        (self.folder / "local.xml").write_bytes(plain_aggregate([ENTITY]))
        self.settings = f"""
            limits.shutdown_delay = "4s"
            [[mdq]]
            upstream = [{{ aggregate = "{self.folder}/local.xml" }}]
        """
        self.replicas = [Metagate(type(self)).serve(self.settings) for _ in range(2)]

    def from_the_manual(self, language, balancer):
        text = re.search(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)[1]
        for number, replica in enumerate(self.replicas, 1):
            text = text.replace(f"10.0.1.{number}:8080", replica.address)
        return text.replace("10.0.0.1:80", balancer.address)

    def test_nginx(self):
        nginx = Server(type(self), "nginx")
        paths = "".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        http = f"access_log off; {paths} {self.from_the_manual('nginx', nginx)}"
        (nginx.folder / "conf").write_text(f"daemon off; master_process off; pid pid; events {{}} http {{ {http} }}")
        nginx.start("/usr/sbin/nginx", "-e", "stderr", "-p", nginx.folder, "-c", "conf")
        self.restart_under_load(nginx)

    def test_haproxy(self):
        haproxy = Server(type(self), "haproxy")
        (haproxy.folder / "conf").write_text("global\n  maxconn 100\n" + self.from_the_manual("haproxy", haproxy))
        haproxy.start("/usr/sbin/haproxy", "-f", "conf")
        self.restart_under_load(haproxy)

    def restart_under_load(self, balancer):
        done = threading.Event()

        def keep_asking():
            while not done.wait(0.005):
                self.assertEqual(entity_ids(balancer.get(f"/mdq/{by_name(ENTITY)}", SAML).body), [ENTITY])

        with ThreadPoolExecutor() as pool:
            clients = [pool.submit(keep_asking) for _ in range(4)]
            try:
                for replica in self.replicas:
                    self.await_requests_to(replica)
                    replica.process.terminate()
                    self.assertEqual(replica.process.wait(PATIENCE), 0)
                    replica.serve(self.settings)
                    self.await_requests_to(replica)
            finally:
                done.set()
        for client in clients:
            client.result()

    def await_requests_to(self, replica):
        """Its access log grows."""
        size = os.path.getsize(replica.log)
        wait_until(lambda: os.path.getsize(replica.log) > size + 2000, replica.log_tail)
