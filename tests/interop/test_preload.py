"""A reserve that is preloaded from pyFF, and then outlives both pyFF and the proxy."""

from fixtures import by_hash, by_name, entity_ids, plain_aggregate
from harness import PATIENCE, SAML, Case, Metagate, Server, wait_until
from saml_peers import CLIENTS, PyFF, xmlsec_verify
from test_pyff_upstream import ENTITIES


class Preloaded(Case):
    aggregate = plain_aggregate(ENTITIES)

    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.entities = entity_ids(cls.aggregate)
        pyff = PyFF(cls, cls.aggregate)
        cls.certificate = pyff.signer.certificate
        admin = Server(cls, "admin")
        settings = f"""
            admin.listen = "{admin.address}"
            cache.dir = "cache"
            [[mdq]]
            [[mdq.upstream]]
            url = "{pyff.url}/"
            certificate = "{cls.certificate}"
            preload = "*"
        """
        cls.proxy = Metagate(cls).serve(settings)

        def reserve():
            return admin.get("/status").json()["mounts"][0]["reserves"][0]

        wait_until(lambda: reserve()["held"] == len(cls.entities), reserve)
        pyff.stop()
        cls.proxy.process.terminate()
        cls.proxy.process.wait(PATIENCE)
        cls.proxy.serve(settings)

    def test_every_entity_resolves_with_pyffs_signature(self):
        for entity_id in self.entities:
            with self.subTest(entity_id):
                body = self.proxy.get(f"/mdq/{by_hash(entity_id)}", SAML).body
                self.assertEqual(entity_ids(body), [entity_id])
                self.assertEqual(self.proxy.get(f"/mdq/{by_name(entity_id)}", SAML).body, body)
                result = xmlsec_verify(self.folder, body, self.certificate)
                self.assertEqual(result.returncode, 0, result.stderr)

    def test_clients_find_entities_that_nobody_had_asked_for(self):
        for client, entity_id in zip(CLIENTS, self.entities, strict=False):
            with self.subTest(client.__name__):
                lookup = client(self.folder, f"{self.proxy.url}/mdq", entity_id, self.certificate)
                self.assertEqual(lookup.found, entity_id, lookup.output)
