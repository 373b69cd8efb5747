"""Discovery and collections, beside pyFF and in front of thiss-ds and Shibboleth."""

import html
import json
import re
import shutil
import sys
import tempfile
from urllib.parse import quote, unquote

from fixtures import MD, UI, by_hash, key_pair
from harness import PATIENCE, PEERS, STATE, Case, Metagate, Server, run
from saml_peers import PyFF, shibboleth_with_aggregate

JSON = "application/json"
SHIBBOLETH = "urn:mace:shibboleth:metadata:1.0"
HIDE = "http://refeds.org/category/hide-from-discovery"
NORTH, SOUTH, PLAIN, SECRET = (f"https://idp.{name}.example/idp" for name in ("north", "south", "plain", "secret"))


def idp(entity_id, names, scopes=(), category="urn:example:member"):
    display_names = "".join(f'<DisplayName xml:lang="{language}">{name}</DisplayName>' for language, name in names)
    scopes = "".join(f'<Scope xmlns="{SHIBBOLETH}" regexp="false">{scope}</Scope>' for scope in scopes)
    ui = display_names and f'<UIInfo xmlns="{UI}">{display_names}</UIInfo>'
    return f"""<EntityDescriptor entityID="{entity_id}"><Extensions>
      <RegistrationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="urn:example:registrar"/>
      <EntityAttributes xmlns="urn:oasis:names:tc:SAML:metadata:attribute">
        <Attribute xmlns="urn:oasis:names:tc:SAML:2.0:assertion" Name="http://macedir.org/entity-category">
          <AttributeValue>{category}</AttributeValue></Attribute></EntityAttributes></Extensions>
      <IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
        <Extensions>{scopes}{ui}</Extensions>
        <SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="{entity_id}/sso"/>
      </IDPSSODescriptor>
      <Organization><OrganizationName xml:lang="en">Owner</OrganizationName>
        <OrganizationDisplayName xml:lang="fr">Propriétaire</OrganizationDisplayName>
        <OrganizationURL xml:lang="en">https://owner.example/</OrganizationURL></Organization></EntityDescriptor>"""


AGGREGATE = f"""<EntitiesDescriptor xmlns="{MD}">
    {idp(NORTH, [("de", "Universität Nürnberg"), ("en", "North University")], ["north.example"])}
    {idp(SOUTH, [("ja", "南国大学"), ("de", "Süd &amp; Co")], ["south.example", "sud.example"])}
    {idp(PLAIN, [], ["plain.example"])}
    {idp(SECRET, [("en", "Secret University")], category=HIDE)}
    </EntitiesDescriptor>""".encode()


class DiscoveryCase(Case):
    aggregate = AGGREGATE

    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.signer = key_pair(cls.folder, "signer")
        (cls.folder / "feed.xml").write_bytes(cls.aggregate)
        cls.proxy = Metagate(cls).serve(f"""
            [[mdq]]
            discovery = true
            signing = {{ certificate = "{cls.signer.certificate}", key = "{cls.signer.key}" }}
            upstream = [{{ aggregate = "{cls.folder}/feed.xml", trusted = true }}]
            [[mdq.collection]]
            name = "idps/all"
            select = {{ role = "idp" }}
            exclude = {{ category = "{HIDE}" }}
        """)


class DiscoveryBesidePyFF(DiscoveryCase):
    compared = ("title", "title_langs", "scope", "registrationAuthority", "hidden")

    def test_each_idp_is_described_as_pyff_does_and_found_by_its_title(self):
        rows = PyFF(type(self), self.aggregate).get("/entities", JSON).json()
        idps = [row for row in rows if row.get("type") == "idp"]
        self.assertGreaterEqual(len(idps), 4)
        for theirs in idps:
            with self.subTest(theirs["entityID"]):
                ours = self.proxy.get(f"/mdq/{by_hash(theirs['entityID'])}.json", JSON).json()
                self.assertEqual(*({key: row.get(key) for key in self.compared} for row in (ours, theirs)))
                found = self.proxy.get(f"/mdq/entities/?q={quote(theirs['title'])}", JSON).json()
                self.assertEqual(ours in found, theirs["hidden"] == "false")


class DiscoveryClients(DiscoveryCase):
    def test_thiss_ds_searches_and_looks_up_from_another_origin(self):
        site = Server(type(self), "site")
        shutil.copy(STATE / "thiss-ds/node_modules/@theidentityselector/thiss-ds/dist/thiss-ds.js", site.folder)
        shutil.copy(PEERS / "thiss-ds/page.html", site.folder)
        site.start(sys.executable, "-m", "http.server", "--bind", "127.0.0.1", str(site.port))
        plan = {
            "mdq": f"{self.proxy.url}/mdq/entities/",
            "searches": ["univ", "Nürnb", "大学", "ada@sud.example", "nowhere"],
            "lookups": [unquote(by_hash(each)).removeprefix("entities/") for each in (SECRET, "urn:unknown")],
        }
        browser = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
        browser += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--virtual-time-budget={PATIENCE}000"]
        # Chromium makes a socket there, whose path must be short.
        short_path = self.enterContext(tempfile.TemporaryDirectory())
        page = run(site.folder, *browser, f"{site.url}/page.html#{quote(json.dumps(plan))}", TMPDIR=short_path).stdout
        results = json.loads(html.unescape(re.search("<output>(.*)</output>", page)[1]))
        self.assertEqual(results["searches"], [[NORTH], [NORTH], [SOUTH], [SOUTH], []])
        self.assertEqual(results["lookups"], ["Secret University", "URIError"])

    def test_shibboleth_loads_a_signed_collection(self):
        url = f"{self.proxy.url}/mdq/entities/idps/all"
        stranger = key_pair(self.folder, "stranger")
        for entity_id, signer, is_found in [
            (NORTH, self.signer, True),
            (SECRET, self.signer, False),
            (NORTH, stranger, False),
        ]:
            with self.subTest(entity_id, signer=signer.certificate.name):
                lookup = shibboleth_with_aggregate(self.folder, url, entity_id, signer.certificate)
                self.assertEqual(lookup.found == entity_id, is_found, lookup.output)
