"""Exported files before Shibboleth, and the manual's pyFF pipeline beside its translation."""

import os
import re
from xml.etree import ElementTree

from fixtures import MD, entity_ids, identity_provider, in_days, key_pair
from harness import PEERS, Case, Server, installed, run
from saml_peers import mdquery, xmlsec_sign, xmlsec_verify

GOOD = "https://good.example/idp"


def service_provider(entity_id, mark="", attributes='index="0"', role=""):
    return f"""<md:EntityDescriptor entityID="{entity_id}">{role}
      <md:SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
        <md:AssertionConsumerService Binding="urn:binding" Location="https://{mark}.example/" {attributes}/>
      </md:SPSSODescriptor></md:EntityDescriptor>"""


def feed(*entities):
    start = f'<md:EntitiesDescriptor xmlns:md="{MD}" ID="root" validUntil="{in_days(20)}">'
    return f"{start}{''.join(entities)}</md:EntitiesDescriptor>".encode()


def export(folder, config, *more):
    (folder / "export.toml").write_text(config)
    return run(folder, os.environ["METAGATE"], "export", "--config", "export.toml", "--to", "out", *more)


class Export(Case):
    @classmethod
    def setUpClass(cls):
        super().setUpClass()
        cls.signer = key_pair(cls.folder, "signer")
        foreign_role = """<md:RoleDescriptor xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:fed="urn:fed"
            xsi:type="fed:SecurityTokenServiceType" protocolSupportEnumeration="urn:fed"/>"""
        mistakes = [
            service_provider("urn:no-index", attributes=""),
            service_provider("urn:bad-boolean", attributes='index="0" isDefault="yes"'),
            service_provider("urn:unknown-attribute", attributes='index="0" other="1"'),
            service_provider("urn:unknown-element", role="<md:Unknown/>"),
            service_provider("urn:empty-extensions", role="<md:Extensions/>"),
            service_provider("urn:foreign-role", role=foreign_role),
        ]
        origin = Server(cls, "origin")
        (origin.folder / "remote.xml").write_bytes(feed(identity_provider(GOOD), *mistakes))
        origin.start("python3", "-m", "http.server", "-b", "127.0.0.1", str(origin.port))
        (cls.folder / "own.xml").write_bytes(feed(service_provider("urn:ad-fs", role=foreign_role)))
        config = f"""
            [[mdq]]
            signing = {{ certificate = "signer.crt", key = "signer.key" }}
            publish = {{ name = "urn:fed", cache_duration = "6h", publisher = "urn:us" }}
            [[mdq.upstream]]
            aggregate = "own.xml"
            trusted = true
            strip = "role_descriptor"
            register = {{ authority = "urn:us", policy = "https://fed.example/policy" }}
            add_category = "urn:member"
            [[mdq.upstream]]
            aggregate = "{origin.url}/remote.xml"
            trusted = true
            schema = "enforce"
        """
        export(cls.folder, config, "--per-entity")

    def assert_shibboleth_finds_both(self, source):
        for entity_id in (GOOD, "urn:ad-fs"):
            lookup = mdquery(self.folder, f'{source} validate="true"', entity_id, self.signer.certificate)
            self.assertEqual(lookup.found, entity_id, lookup.output)

    def test_shibboleth_loads_the_feed_whatever_was_wrong_in_its_sources(self):
        self.assertCountEqual(entity_ids((self.folder / "out/entities.xml").read_bytes()), [GOOD, "urn:ad-fs"])
        self.assert_shibboleth_finds_both(f'type="XML" path="{self.folder}/out/entities.xml"')

    def test_shibboleth_reads_the_folder_of_entities(self):
        self.assert_shibboleth_finds_both(f'type="LocalDynamic" sourceDirectory="{self.folder}/out/entities"')


class MovingFromPyff(Case):
    def summary(self, path, signer):
        """The root's labels, and where each entity sends its logins."""
        self.assertEqual(xmlsec_verify(self.folder, path.read_bytes(), signer.certificate).returncode, 0)
        root = ElementTree.parse(path).getroot()
        endpoints = {
            entity.get("entityID"): [each.get("Location") for each in entity.iterfind(".//*[@Location]")]
            for entity in root.iter(f"{{{MD}}}EntityDescriptor")
        }
        return root.get("Name"), root.get("validUntil")[:10], endpoints

    def test_both_sides_of_the_example_publish_the_same(self):
        origin = Server(self, "origin")
        pairs = {name: key_pair(self.folder, name) for name in ("signer", "home", "inter")}
        for name, pair in pairs.items():
            (self.folder / f"{name}.pem").write_bytes(pair.certificate.read_bytes())
        for name, shared in {"local": ["all"], "home": ["all", "remote"], "inter": ["all", "remote"]}.items():
            document = feed(identity_provider(f"urn:{name}"), *(service_provider(f"urn:{x}", name) for x in shared))
            if name == "local":
                (self.folder / "local.xml").write_bytes(document)
            else:
                (origin.folder / f"{name}.xml").write_bytes(xmlsec_sign(self.folder, document, pairs[name]))
        origin.start("python3", "-m", "http.server", "-b", "127.0.0.1", str(origin.port))

        page = (PEERS.parents[2] / "docs/from-pyff.md").read_text()
        page = re.sub(r"https://mds?\.(\w+)\.example/all", rf"{origin.url}/\1", page)
        pipeline, config = (re.search(f"(?s)```{kind}\n(.*?)```", page)[1] for kind in ("yaml", "toml"))
        (self.folder / "pipeline.yaml").write_text(pipeline)
        run(self.folder, installed("pyff", "pyff"), "pipeline.yaml", PYFF_LOCAL_COPY_DIR=str(self.folder / "copies"))
        export(self.folder, config)

        for name in ("idps.xml", "entities.xml"):
            theirs, ours = (self.summary(self.folder / place / name, pairs["signer"]) for place in (".", "out"))
            self.assertEqual(ours, theirs)
        self.assertEqual(ours[2]["urn:all"], ["https://local.example/"])
        self.assertEqual(ours[2]["urn:remote"], ["https://home.example/"])
