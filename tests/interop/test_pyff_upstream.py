"""metagate between pyFF, whose certificate it pins, and clients that pin it too."""

from fixtures import by_hash, by_name, entity_ids, key_pair, plain_aggregate
from harness import SAML, Case, Metagate, wait_until
from saml_peers import CLIENTS, PyFF, pysaml2, shibboleth, xmlsec_verify

ENTITIES = [f"https://idp{number}.example.org/idp/shibboleth" for number in range(20)] + [
    "urn:mace:example.org:idp",
    "https://port.example.org:8443/idp",
    "https://slash.example.org/",
    "https://query.example.org/idp?tenant=a&b=c",
    "https://suffix.example.org/metadata.php",
]
UNKNOWN = "https://unknown.example.org/idp"
JSON = "application/json"


class PyFFCase(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.pyff = PyFF(cls, plain_aggregate(ENTITIES))

    def proxy(self, settings="", pinned=None):
        """With an empty cache."""
        return Metagate(type(self)).serve(f"""
            [[mdq]]
            [[mdq.upstream]]
            url = "{self.pyff.url}/"
            certificate = "{(pinned or self.pyff.signer).certificate}"
            {settings}
        """)

    def assert_clients_find_theirs(self, base_url, clients=CLIENTS):
        # An entity each, so that no client profits from another's request.
        for client, entity_id in zip(clients, ENTITIES, strict=False):
            with self.subTest(client=client.__name__, base_url=base_url):
                lookup = client(self.folder, base_url, entity_id, self.pyff.signer.certificate)
                self.assertEqual(lookup.found, entity_id, lookup.output)


class PyFFRunning(PyFFCase):
    def assert_all_resolve(self, form):
        proxy = self.proxy()
        for entity_id in ENTITIES:
            with self.subTest(entity_id):
                answer = proxy.get(f"/mdq/{form(entity_id)}", SAML)
                self.assertEqual(answer.headers.get_content_type(), SAML)
                self.assertEqual(entity_ids(answer.body), [entity_id])
                result = xmlsec_verify(self.folder, answer.body, self.pyff.signer.certificate)
                self.assertEqual(result.returncode, 0, result.stderr)

    def test_every_entity_resolves_by_name(self):
        self.assert_all_resolve(by_name)

    def test_every_entity_resolves_by_hash(self):
        self.assert_all_resolve(by_hash)

    def test_entities_holds_them_all(self):
        self.assertCountEqual(entity_ids(self.proxy().get("/mdq/entities", SAML).body), ENTITIES)

    def test_an_unknown_entity_is_404_where_pyff_sends_an_empty_aggregate(self):
        proxy = self.proxy()
        for form in (by_name, by_hash):
            with self.subTest(form.__name__):
                self.assertEqual(entity_ids(self.pyff.get(f"/{form(UNKNOWN)}", SAML).body), [])
                proxy.get(f"/mdq/{form(UNKNOWN)}", SAML, expect=(404,))

    def test_pinning_another_certificate_gives_5xx(self):
        proxy = self.proxy(pinned=key_pair(self.folder, "another"))
        answer = proxy.get(f"/mdq/{by_name(ENTITIES[0])}", SAML, expect=range(500, 600))
        self.assertIn(b"signature", answer.body)

    def test_clients_need_only_another_base_url(self):
        # SimpleSAMLphp cannot use pyFF directly: it sends no Accept, and pyFF answers that with 500.
        self.assert_clients_find_theirs(self.pyff.url, [shibboleth, pysaml2])
        self.assert_clients_find_theirs(f"{self.proxy().url}/mdq")

    def test_the_base_url_may_end_in_a_slash(self):
        self.assert_clients_find_theirs(f"{self.proxy().url}/mdq/")

    def test_discovery_json_passes_through(self):
        proxy = self.proxy("allow_unchecked_types = true")
        for path, expected in [("entities", ENTITIES), (by_hash(ENTITIES[0]), ENTITIES[:1])]:
            with self.subTest(path):
                answer = proxy.get(f"/mdq/{path}", JSON)
                self.assertEqual(answer.headers.get_content_type(), JSON)
                self.assertCountEqual([entity["entityID"] for entity in answer.json()], expected)
                self.assertCountEqual(answer.json(), self.pyff.get(f"/{path}", JSON).json())
                self.assertCountEqual(entity_ids(proxy.get(f"/mdq/{path}", SAML).body), expected)

    def test_discovery_json_of_a_pinned_upstream_needs_the_operators_consent(self):
        self.proxy().get("/mdq/entities", JSON, expect=(406,))


class PyFFStopped(PyFFCase):
    def test_clients_still_find_their_entities_from_fresh_and_from_stale_copies(self):
        fresh, stale = self.proxy(), self.proxy('max_lifetime = "1s"')
        for proxy in (fresh, stale):
            self.assert_clients_find_theirs(f"{proxy.url}/mdq")
        self.pyff.stop()

        def all_are_stale():
            answers = [stale.get(f"/mdq/{by_name(entity_id)}", SAML) for entity_id in ENTITIES[: len(CLIENTS)]]
            return all("detail=stale" in answer.headers["Cache-Status"] for answer in answers)

        wait_until(all_are_stale, stale.log_tail)
        for proxy in (fresh, stale):
            self.assert_clients_find_theirs(f"{proxy.url}/mdq")
            proxy.get(f"/mdq/{by_name(ENTITIES[-1])}", SAML, expect=range(500, 600))
