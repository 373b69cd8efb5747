"""What a signing mount makes of a feed with inherited extensions and bad entities, as real software judges it."""

from xml.etree import ElementTree

from fixtures import DS, MD, XSI, by_name, entity_ids, identity_provider, key_pair, typed_attribute
from harness import SAML, Case, Metagate
from saml_peers import CLIENTS, xmlsec_sign, xmlsec_verify

RPI = "urn:oasis:names:tc:SAML:metadata:rpi"
PLAIN, EXTENDED, RELATIVE, MALFORMED = (f"https://{name}.example.org/idp" for name in ("a", "b", "c", "d"))
KEY_WITH_ID = f'<KeyInfo xmlns="{DS}" Id="key1"><KeyName>key</KeyName></KeyInfo>'


def feed(*entities, declarations=""):
    return f"""<md:EntitiesDescriptor xmlns:md="{MD}" xmlns:xsi="{XSI}" xmlns:xs="http://www.w3.org/2001/XMLSchema"
        {declarations} ID="root">
      <md:Extensions>
        <RegistrationInfo xmlns="{RPI}" registrationAuthority="urn:example:registrar"/>{typed_attribute("xs")}
      </md:Extensions>{"".join(entities)}</md:EntitiesDescriptor>""".encode()


class Containment(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.ours = key_pair(cls.folder, "ours")
        entities = [
            identity_provider(PLAIN),
            identity_provider(EXTENDED, extensions=typed_attribute("xs")),
            identity_provider(RELATIVE, extensions='<x:Note xmlns:x="note"/>'),
            identity_provider(MALFORMED, attributes='cacheDuration="P1DT"'),
        ]
        (cls.folder / "feed.xml").write_bytes(feed(*entities, declarations='xmlns:unused="unused"'))
        cls.proxy = Metagate(cls).serve(f"""
            [[mdq]]
            signing = {{ certificate = "{cls.ours.certificate}", key = "{cls.ours.key}" }}
            upstream = [{{ aggregate = "{cls.folder}/feed.xml", trusted = true }}]
        """)

    def test_xmlsec1_verifies_the_merge_of_the_good_entities(self):
        merged = self.proxy.get("/mdq/entities", SAML).body
        self.assertEqual(entity_ids(merged), [PLAIN, EXTENDED])
        result = xmlsec_verify(self.folder, merged, self.ours.certificate)
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_clients_accept_entities_with_inherited_extensions(self):
        for entity_id in (PLAIN, EXTENDED):
            entity = ElementTree.fromstring(self.proxy.get(f"/mdq/{by_name(entity_id)}", SAML).body)
            self.assertIsNotNone(entity.find(f"{{{MD}}}Extensions/{{{RPI}}}RegistrationInfo"))
            for client in CLIENTS:
                with self.subTest(entity_id, client=client.__name__):
                    lookup = client(self.folder, f"{self.proxy.url}/mdq", entity_id, self.ours.certificate)
                    self.assertEqual(lookup.found, entity_id, lookup.output)

    def test_a_feed_that_xmlsec1_has_signed_may_repeat_an_id(self):
        entities = [identity_provider(entity_id, extensions=KEY_WITH_ID) for entity_id in (PLAIN, EXTENDED)]
        (self.folder / "repeats.xml").write_bytes(xmlsec_sign(self.folder, feed(*entities), self.ours))
        proxy = Metagate(type(self)).serve(f"""
            [[mdq]]
            upstream = [{{ aggregate = "{self.folder}/repeats.xml", certificate = "{self.ours.certificate}" }}]
        """)
        self.assertEqual(entity_ids(proxy.get(f"/mdq/{by_name(EXTENDED)}", SAML).body), [EXTENDED])
