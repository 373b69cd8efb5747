"""What a mount signs over a merge of awkward aggregates, as xmlsec1 and the clients judge it."""

from xml.dom import minidom
from xml.etree import ElementTree

from fixtures import (
    ALGORITHMS,
    AWKWARD,
    DS,
    MD,
    NESTED,
    REBINDING_DS,
    XS,
    XSI,
    awkward_aggregates,
    by_hash,
    by_name,
    key_pair,
)
from harness import SAML, Case, Metagate
from saml_peers import CLIENTS, pysaml2, shibboleth, simplesamlphp, xmlsec_verify

SIGNATURE = f"{{{DS}}}Signature"
ECDSA = ["P-256", "P-384"]


def contents(document):
    """Each entityID with what it holds, whatever the prefixes and the encoding."""

    def content(element):
        return element.tag, element.attrib, element.text, [(content(child), child.tail) for child in element]

    entities = ElementTree.fromstring(document).iter(f"{{{MD}}}EntityDescriptor")
    return [(each.get("entityID"), [content(child) for child in each if child.tag != SIGNATURE]) for each in entities]


def namespaces_of_types(document):
    """What the prefix in each xsi:type is bound to."""

    def resolve(node, prefix):
        if node.nodeType != node.ELEMENT_NODE:
            return None
        return node.getAttribute(f"xmlns:{prefix}") or resolve(node.parentNode, prefix)

    elements = minidom.parseString(document).getElementsByTagName("*")
    return [resolve(each, kind.split(":")[0]) for each in elements if (kind := each.getAttributeNS(XSI, "type"))]


class SigningMount(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.expected, upstreams, mounts = {}, "", ""
        for name, document in awkward_aggregates().items():
            cls.expected = dict(contents(document)) | cls.expected
            (cls.folder / f"{name}.xml").write_bytes(document)
            upstreams += f'[[mdq.upstream]]\naggregate = "{cls.folder / name}.xml"\ntrusted = true\n'
        cls.ours = {name: key_pair(cls.folder, f"ours-{name}", name) for name in ALGORITHMS}
        cls.others = {name: key_pair(cls.folder, f"other-{name}", name) for name in ALGORITHMS}
        for algorithm, pair in cls.ours.items():
            mounts += f"""
                [[mdq]]
                path = "/{algorithm}/"
                signing = {{ certificate = "{pair.certificate}", key = "{pair.key}" }}
                {upstreams}
            """
        cls.proxy = Metagate(cls).serve(mounts)

    def get(self, path, algorithm="RSA-2048"):
        return self.proxy.get(f"/{algorithm}/{path}", SAML).body

    def assert_only_our_key_verifies(self, path):
        for algorithm, pair in self.ours.items():
            with self.subTest(algorithm=algorithm, path=path):
                document = self.get(path, algorithm)
                root = ElementTree.fromstring(document)
                self.assertEqual(root[0].find(f".//{{{DS}}}Reference").get("URI"), f"#{root.get('ID')}")
                self.assertEqual(root[0].find(f".//{{{DS}}}SignatureMethod").get("Algorithm"), pair.signature_method)
                result = xmlsec_verify(self.folder, document, pair.certificate)
                self.assertEqual(result.returncode, 0, result.stderr)
                self.assertIn("FAIL", xmlsec_verify(self.folder, document, self.others[algorithm].certificate).stderr)

    def test_xmlsec_verifies_each_entity(self):
        for entity_id in AWKWARD:
            self.assert_only_our_key_verifies(by_name(entity_id))

    def test_xmlsec_verifies_the_merged_aggregate(self):
        self.assert_only_our_key_verifies("entities")

    def test_each_entity_keeps_its_content(self):
        for entity_id in AWKWARD:
            with self.subTest(entity_id):
                self.assertEqual(contents(self.get(by_hash(entity_id))), [(entity_id, self.expected[entity_id])])

    def test_the_merge_is_flat_and_has_each_entity_once_from_its_first_source(self):
        merged = self.get("entities")
        self.assertCountEqual(contents(merged), self.expected.items())
        children = [child.tag for child in ElementTree.fromstring(merged)]
        self.assertEqual(children, [SIGNATURE] + [f"{{{MD}}}EntityDescriptor"] * len(AWKWARD))

    def test_a_prefix_used_only_in_xsi_type_stays_bound(self):
        self.assertEqual(namespaces_of_types(self.get("entities")), [XS] * 3)
        alone = [namespace for entity_id in AWKWARD for namespace in namespaces_of_types(self.get(by_name(entity_id)))]
        self.assertEqual(alone, [XS] * 3)

    def assert_accepts(self, client, algorithm, entity_id):
        with self.subTest(client=client.__name__, algorithm=algorithm, entity_id=entity_id):
            lookup = client(self.folder, f"{self.proxy.url}/{algorithm}", entity_id, self.ours[algorithm].certificate)
            self.assertEqual(lookup.found, entity_id, lookup.output)

    def assert_refuses(self, client, algorithm, entity_id, pinned):
        with self.subTest(client=client.__name__, algorithm=algorithm, entity_id=entity_id):
            lookup = client(self.folder, f"{self.proxy.url}/{algorithm}", entity_id, pinned[algorithm].certificate)
            self.assertIsNone(lookup.found, lookup.output)
            self.assertIn("verify signature", lookup.output)

    def test_clients_accept_each_entity_under_our_rsa_certificate(self):
        for client in CLIENTS:
            for entity_id in AWKWARD:
                if (client, entity_id) != (simplesamlphp, REBINDING_DS):
                    self.assert_accepts(client, "RSA-2048", entity_id)

    def test_clients_refuse_an_entity_under_another_rsa_certificate(self):
        for client in CLIENTS:
            self.assert_refuses(client, "RSA-2048", NESTED, self.others)

    def test_shibboleth_and_pysaml2_accept_ecdsa_under_our_certificate_alone(self):
        for client in (shibboleth, pysaml2):
            for algorithm in ECDSA:
                self.assert_accepts(client, algorithm, NESTED)
                self.assert_refuses(client, algorithm, NESTED, self.others)

    def test_simplesamlphp_cannot_verify_ecdsa_or_an_entity_that_rebinds_ds(self):
        # Both limits are its own: it refuses such entities when xmlsec1 signs them, too.
        for algorithm in ECDSA:
            self.assert_refuses(simplesamlphp, algorithm, NESTED, self.ours)
        self.assert_refuses(simplesamlphp, "RSA-2048", REBINDING_DS, self.ours)
