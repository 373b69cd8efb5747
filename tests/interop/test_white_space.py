"""White space that an XML parser must normalise, or must keep. A digest matches only if both sides agree on it."""

from fixtures import by_name, key_pair, plain_aggregate
from harness import SAML, Case, Metagate
from saml_peers import xmlsec_sign, xmlsec_verify

ENTITY = "https://idp.example.org/idp"

# Sections 2.11 and 3.3.3 of XML 1.0, as the attribute and the content of an extension.
SPELLINGS = {
    "lf-in-attribute": ("one\ntwo", ""),
    "crlf-in-attribute": ("one\r\ntwo", ""),
    "cr-in-attribute": ("one\rtwo", ""),
    "tab-in-attribute": ("one\ttwo", ""),
    "references-in-attribute": ("one&#9;two&#13;&#10;three", ""),
    "both-in-attribute": ("one\n&#10;two", ""),
    "crlf-and-cr-in-text": ("", "one\r\ntwo\rthree"),
    "references-in-text": ("", "one&#13;&#10;two"),
    "crlf-in-cdata": ("", "<![CDATA[one\r\ntwo]]>"),
    "crlf-in-instruction": ("", "<?note one\r\ntwo?>"),
}


class WhiteSpace(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.pair, mounts = key_pair(cls.folder, "signer"), ""
        for name, (attribute, content) in SPELLINGS.items():
            document = plain_aggregate([ENTITY], f'<Note xmlns="urn:example:note" a="{attribute}">{content}</Note>')
            path = cls.folder / f"{name}.xml"
            path.write_bytes(xmlsec_sign(cls.folder, document, cls.pair))
            mounts += f"""
                [[mdq]]
                path = "/signing/{name}/"
                signing = {{ certificate = "{cls.pair.certificate}", key = "{cls.pair.key}" }}
                upstream = [{{ aggregate = "{path}", trusted = true }}]

                [[mdq]]
                path = "/verifying/{name}/"
                upstream = [{{ aggregate = "{path}", certificate = "{cls.pair.certificate}" }}]
            """
        cls.proxy = Metagate(cls).serve(mounts)

    def test_xmlsec_verifies_what_metagate_signs(self):
        for name in SPELLINGS:
            with self.subTest(name):
                document = self.proxy.get(f"/signing/{name}/{by_name(ENTITY)}", SAML).body
                result = xmlsec_verify(self.folder, document, self.pair.certificate)
                self.assertEqual(result.returncode, 0, result.stderr)

    def test_metagate_verifies_what_xmlsec_signs(self):
        for name in SPELLINGS:
            with self.subTest(name):
                answer = self.proxy.get(f"/verifying/{name}/entities", SAML)
                self.assertEqual(answer.body, (self.folder / f"{name}.xml").read_bytes())
