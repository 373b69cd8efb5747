"""Aggregates that xmlsec1 signed, as upstreams with pinned certificates."""

import json

from fixtures import ALGORITHMS, awkward_aggregates, by_name, entity_ids, key_pair, plain_aggregate
from harness import SAML, Case, Metagate
from saml_peers import xmlsec_sign, xmlsec_verify

ENTITIES = ["https://one.example.org/idp", "https://two.example.org/idp"]


class SignedAggregates(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.signers = {name: key_pair(cls.folder, f"signer-{name}", name) for name in ALGORITHMS}
        cls.others = {name: key_pair(cls.folder, f"other-{name}", name) for name in ALGORITHMS}
        cls.signed = {
            name: xmlsec_sign(cls.folder, plain_aggregate(ENTITIES), pair) for name, pair in cls.signers.items()
        }

    def proxy(self, document, pinned):
        proxy = Metagate(type(self))
        (proxy.folder / "aggregate.xml").write_bytes(document)
        return proxy.serve(f"""
            [[mdq]]
            [[mdq.upstream]]
            aggregate = "aggregate.xml"
            certificate = {json.dumps([str(pair.certificate) for pair in pinned])}
        """)

    def assert_accepted(self, document, *pinned):
        proxy = self.proxy(document, pinned)
        self.assertEqual(proxy.get("/mdq/entities", SAML).body, document)
        for entity_id in entity_ids(document):
            self.assertEqual(entity_ids(proxy.get(f"/mdq/{by_name(entity_id)}", SAML).body), [entity_id])

    def assert_refused(self, document, *pinned):
        for pair in pinned:
            self.assertNotEqual(xmlsec_verify(self.folder, document, pair.certificate).returncode, 0)
        proxy = self.proxy(document, pinned)
        for path in ["entities", *map(by_name, ENTITIES)]:
            self.assertIn(b"signature", proxy.get(f"/mdq/{path}", SAML, expect=range(500, 600)).body)

    def test_accepted_under_the_pinned_certificate(self):
        for algorithm, pair in self.signers.items():
            for name, document in awkward_aggregates().items():
                with self.subTest(algorithm=algorithm, document=name):
                    self.assert_accepted(xmlsec_sign(self.folder, document, pair), pair)

    def test_accepted_under_either_of_two_pinned_certificates(self):
        for algorithm, signer in self.signers.items():
            for other_algorithm, other in self.others.items():
                with self.subTest(signer=algorithm, other=other_algorithm, place="first"):
                    self.assert_accepted(self.signed[algorithm], signer, other)
                with self.subTest(signer=algorithm, other=other_algorithm, place="second"):
                    self.assert_accepted(self.signed[algorithm], other, signer)

    def test_refused_when_altered(self):
        for algorithm, document in self.signed.items():
            with self.subTest(algorithm):
                altered = document.replace(b"login.example.org", b"login.example.net", 1)
                self.assert_refused(altered, self.signers[algorithm])

    def test_refused_when_signed_by_another_key(self):
        for algorithm, document in self.signed.items():
            with self.subTest(algorithm):
                self.assert_refused(document, self.others[algorithm])
                self.assert_refused(document, *self.others.values())

    def test_refused_when_not_signed(self):
        self.assert_refused(plain_aggregate(ENTITIES), self.signers["RSA-2048"])
