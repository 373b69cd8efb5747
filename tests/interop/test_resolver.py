"""The resolver, beside two clients that build trust chains themselves."""

import json
from urllib.parse import urlencode

from harness import PEERS, STATE, Case, Metagate, Server, installed, run
from spid import Spid, claims

NODE = PEERS / "openid-federation"


class Resolving(Case):
    @classmethod
    def start_resolver(cls, anchor):
        cls.anchor = anchor
        cls.proxy = Metagate(cls)
        generate = "openssl ecparam -name prime256v1 -genkey -out resolver.key"
        run(cls.proxy.folder, *generate.split())
        cls.proxy.serve(f"""
            [[federation]]
            resolver = {{ entity_id = "{cls.proxy.url}/federation", key = "resolver.key" }}
            [[federation.upstream]]
            entity_id = "{anchor}"
        """)

    def resolve(self, leaf):
        query = urlencode({"sub": leaf, "trust_anchor": self.anchor})
        return claims(self.proxy.get(f"/federation/resolve?{query}").body.decode())


class SpidLeaves(Resolving):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.spid = Spid(cls, 4)
        cls.start_resolver(cls.spid.anchor)

    def test_each_leaf_resolves_to_the_metadata_that_ofcli_computes(self):
        for leaf, kind in self.spid.types.items():
            with self.subTest(leaf):
                command = [installed("ofcli", "ofcli"), "resolve", leaf, "--ta", self.anchor, "--entity-type", kind]
                theirs = json.loads(run(self.folder, *command).stdout)
                self.assertEqual(self.resolve(leaf)["metadata"], {kind: theirs})
                self.assertEqual(theirs["policy_uri"], "https://anchor.example/policy")

    def test_a_leaf_keeps_the_trust_mark_that_the_anchor_reports_as_active(self):
        leaf, kind = next(iter(self.spid.types.items()))
        marks = self.resolve(leaf)["trust_marks"]
        self.assertEqual([mark["trust_mark_type"] for mark in marks], [f"{self.anchor}/marks/{kind}"])
        self.assertIn(f"{self.anchor}/trust_mark_status", [exchange["url"] for exchange in self.spid.exchanges()])

    def test_the_collection_has_the_anchor_and_its_leaves(self):
        rows = self.proxy.get("/federation/collection").json()["entities"]
        self.assertEqual([row["entity_id"] for row in rows], [self.anchor, *self.spid.leaves()])


class ThreeLevels(Resolving):
    def test_the_node_client_builds_a_chain_with_every_origin_stopped(self):
        origins, middles, leaves = (Server(type(self), name) for name in ("anchor", "middles", "leaves"))
        origins.start("node", NODE / "origins.mjs", *(str(each.port) for each in (origins, middles, leaves)), "2", "4")
        self.start_resolver(origins.url)
        origins.stop()
        self.assertFalse(middles.is_listening() or leaves.is_listening())

        anchor, middle, leaf = origins.url, f"{middles.url}/middle1", f"{leaves.url}/leaf3"
        arguments = [STATE / "openid-federation", anchor, leaf, "1", str(self.proxy.port)]
        (chain,) = json.loads(run(self.folder, "node", NODE / "client.mjs", *arguments).stdout)["chains"]
        self.assertEqual(chain["links"], [[middle, leaf], [anchor, middle], [anchor, anchor]])
        self.assertEqual(chain["metadata"], self.resolve(leaf)["metadata"])
        self.assertEqual(chain["metadata"]["openid_relying_party"]["grant_types"], ["authorization_code"])


class AsTheAnchorsResolver(Case):
    def test_pygrindvakt_resolves_a_newcomer_also_with_every_origin_stopped(self):
        origins, middles, leaves = (Server(type(self), name) for name in ("anchor", "middles", "leaves"))
        proxy = Metagate(type(self))
        ports = [str(each.port) for each in (origins, middles, leaves)]
        origins.start("node", NODE / "origins.mjs", *ports, "2", "4", f"{proxy.url}/federation/resolve")
        proxy.serve(f"""
            [[federation]]
            resolver = {{ entity_id = "{origins.url}", key = "{origins.folder}/anchor.key", kid = "key" }}
            upstream = [{{ entity_id = "{origins.url}", jwks = "{origins.folder}/anchor.jwks" }}]
        """)
        origins.get("/join")
        client = [installed("pygrindvakt"), PEERS / "pygrindvakt_client.py", origins.url, f"{leaves.url}/leaf4"]

        def name(*through):
            metadata = json.loads(run(origins.folder, *client, *through).stdout)
            return metadata["openid_relying_party"]["client_name"]

        self.assertEqual(name(), "Service 4")
        origins.stop()
        self.assertEqual(name(proxy.address), "Service 4")
