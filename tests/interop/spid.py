"""A real OpenID Federation: spid-cie-oidc as a trust anchor with leaves."""

import base64
import json

from harness import PEERS, Server, installed

TYPES = ["openid_relying_party", "openid_provider"]


class Spid(Server):
    """The anchor and the leaves are at this server's own address, unless `anchor` or `leaves_at` names another."""

    def __init__(self, case, count, anchor=None, leaves_at=None):
        super().__init__(case, "spid")
        self.anchor = anchor or self.url
        self.types = {f"{leaves_at or self.url}/leaf{number}": TYPES[number % 2] for number in range(count)}
        self.journal = self.folder / "journal"
        self.journal.touch()
        leaves = [f"{leaf}={kind}" for leaf, kind in self.types.items()]
        self.start(installed("spid-cie-oidc"), PEERS / "spid_federation.py", str(self.port), self.anchor, *leaves)

    def leaves(self, *types):
        return sorted(leaf for leaf, kind in self.types.items() if not types or kind in types)

    def exchanges(self):
        """The `url` and the answer's `body` of each request so far."""
        return [json.loads(line) for line in self.journal.read_text().split("\n")[:-1]]

    def has_sent(self, body):
        return any(exchange["body"] == body for exchange in self.exchanges())


def claims(jwt):
    return json.loads(base64.urlsafe_b64decode(jwt.split(".")[1] + "=="))


def issuer_and_subject(statement):
    stated = claims(statement)
    return stated["iss"], stated["sub"]
