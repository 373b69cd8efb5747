"""metagate at the address of a spid-cie-oidc anchor, with ofcli as a client that knows nothing of it."""

import json
from urllib.parse import urlencode

from harness import Case, Metagate, installed, run
from spid import TYPES, Spid, issuer_and_subject


class Fronted(Case):
    FRONTS_LEAVES = False

    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.proxy = Metagate(cls)
        cls.anchor = cls.proxy.url
        cls.spid = Spid(cls, 4, cls.anchor, cls.anchor if cls.FRONTS_LEAVES else None)

    def setUp(self):
        """Each test starts with an empty cache."""
        self.addCleanup(self.proxy.stop)
        self.earlier = len(self.spid.exchanges())
        self.proxy.serve(f"""
            [[federation]]
            [[federation.upstream]]
            entity_id = "{self.anchor}"
            connect_to = "{self.spid.address}"
            default_lifetime = "1h"
        """)

    def ofcli(self, *arguments):
        return json.loads(run(self.folder, installed("ofcli", "ofcli"), *arguments).stdout)

    def members(self, *options):
        return self.ofcli("list", self.anchor, *options)

    def chain(self, leaf):
        (chain,) = self.ofcli("trustchains", leaf, "--ta", self.anchor, "--details").values()
        return [link["entity_statement"] for link in chain["chain"]]

    def anchors_requests(self):
        urls = [exchange["url"] for exchange in self.spid.exchanges()[self.earlier :]]
        return [url.removeprefix(self.anchor) for url in urls if url.startswith(f"{self.anchor}/")]


class StandIn(Fronted):
    def test_ofcli_lists_the_members(self):
        self.assertEqual(self.members(), self.spid.leaves())

    def test_ofcli_lists_the_members_of_one_type(self):
        self.assertEqual(self.members("--entity-type", TYPES[1]), self.spid.leaves(TYPES[1]))

    def test_ofcli_lists_the_members_with_a_trust_mark_that_it_names_as_older_drafts_did(self):
        mark = f"{self.anchor}/marks/{TYPES[1]}"
        self.assertEqual(self.members("--trust-mark-id", mark), self.spid.leaves(TYPES[1]))

    def test_ofcli_builds_a_chain_of_unaltered_statements(self):
        leaf, anchor = self.spid.leaves()[0], self.anchor
        chain = self.chain(leaf)
        self.assertEqual(list(map(issuer_and_subject, chain)), [(leaf, leaf), (anchor, leaf), (anchor, anchor)])
        # ofcli checks no signatures.
        for statement in chain:
            self.assertTrue(self.spid.has_sent(statement), statement)

    def test_a_second_run_does_not_reach_the_anchor(self):
        leaf = self.spid.leaves()[0]
        once_each = [
            "/.well-known/openid-federation",
            "/list",
            f"/fetch?{urlencode({'sub': leaf, 'iss': self.anchor})}",
        ]
        # The leaf signs its own configuration anew for each request.
        first = self.members(), self.chain(leaf)[1:]
        self.assertCountEqual(self.anchors_requests(), once_each)
        self.assertEqual((self.members(), self.chain(leaf)[1:]), first)
        self.assertCountEqual(self.anchors_requests(), once_each)

    def test_the_status_of_a_trust_mark_comes_from_the_anchor_each_time(self):
        query = {"sub": self.spid.leaves()[0], "trust_mark_type": f"{self.anchor}/marks/{TYPES[0]}"}
        target = f"/trust_mark_status?{urlencode(query)}"
        for _ in range(2):
            answer = self.proxy.get(target)
            self.assertEqual(answer.headers["Content-Type"], "application/trust-mark-status-response+jwt")
            self.assertEqual(answer.body.decode(), self.spid.exchanges()[-1]["body"])
        self.assertEqual(self.anchors_requests().count(target), 2)


class WholeHost(Fronted):
    FRONTS_LEAVES = True

    def test_ofcli_builds_a_chain_and_again_with_the_server_stopped(self):
        leaf, anchor = self.spid.leaves()[0], self.anchor
        chain = self.chain(leaf)
        self.assertEqual(list(map(issuer_and_subject, chain)), [(leaf, leaf), (anchor, leaf), (anchor, anchor)])
        self.assertTrue(self.spid.has_sent(chain[0]), chain[0])
        self.spid.stop()
        self.assertEqual(self.chain(leaf), chain)
