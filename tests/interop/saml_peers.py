"""The real SAML software: xmlsec1, the responder pyFF, and three MDQ clients."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from fixtures import DS, MD, entity_ids, key_pair
from harness import PEERS, Server, installed, run

ID_ATTRIBUTES = ["--id-attr:ID", f"{MD}:EntityDescriptor", "--id-attr:ID", f"{MD}:EntitiesDescriptor"]
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"


def xmlsec_verify(folder, document, certificate):
    """The finished process. It may use no other key than the certificate's, and so not the document's."""
    path = folder / "to-verify.xml"
    path.write_bytes(document)
    keys = ["--enabled-key-data", "key-name", "--pubkey-cert-pem", certificate]
    return run(folder, "xmlsec1", "--verify", *keys, *ID_ATTRIBUTES, path, check=False)


def xmlsec_sign(folder, document, pair):
    """Signs a root with `ID="root"`. The rest of the document stays byte for byte."""
    template = f"""<Signature xmlns="{DS}"><SignedInfo>
        <CanonicalizationMethod Algorithm="{EXCLUSIVE}"/><SignatureMethod Algorithm="{pair.signature_method}"/>
        <Reference URI="#root">
          <Transforms><Transform Algorithm="{DS}enveloped-signature"/><Transform Algorithm="{EXCLUSIVE}"/></Transforms>
          <DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/>
        </Reference></SignedInfo><SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature>"""
    # Latin-1 carries the bytes of UTF-8 through unchanged.
    encoding = "utf-16" if b"\0" in document else "latin-1"

    def with_signature(signature):
        return re.sub('ID="root"[^>]*>', lambda tag: tag[0] + signature, document.decode(encoding)).encode(encoding)

    unsigned, output = folder / "to-sign.xml", folder / "signed.xml"
    unsigned.write_bytes(with_signature(template))
    keys = ["--privkey-pem", f"{pair.key},{pair.certificate}"]
    run(folder, "xmlsec1", "--sign", *keys, *ID_ATTRIBUTES, "--output", output, unsigned)
    # Only the signature is taken, because xmlsec1's output has lost the original's line ends and spelling.
    signed = with_signature(re.search("<Signature .*</Signature>", output.read_text(encoding), re.DOTALL)[0])
    result = xmlsec_verify(folder, signed, pair.certificate)
    if result.returncode != 0:
        raise AssertionError(f"xmlsec1 refuses its own signature: {result.stderr}")
    return signed


class PyFF(Server):
    """Serves the entities of `aggregate`, each signed by `signer`."""

    def __init__(self, case, aggregate):
        super().__init__(case, "pyff")
        self.signer = key_pair(self.folder, "signer")
        (self.folder / "metadata").mkdir()
        (self.folder / "metadata" / "aggregate.xml").write_bytes(aggregate)
        count = len(set(entity_ids(aggregate)))
        self.start(
            *[installed("pyff", "pyffd"), "-f", "-H", "127.0.0.1", "-P", str(self.port), "-p", "pid"],
            PEERS / "pyff.yaml",
            # Before it has loaded, it answers with empty aggregates, and goes on to cache them.
            is_ready=lambda: self.get("/api/status").json()["store"]["size"] == count,
            PYFF_LOCAL_COPY_DIR=str(self.folder / "copies"),
        )


@dataclass
class Lookup:
    """The entityID that a client accepted, if any, and all that it printed. Each starts with no cache."""

    found: str | None
    output: str


def shibboleth(folder, base_url, entity_id, certificate):
    source = f'type="MDQ" baseUrl="{base_url}" ignoreTransport="true" cacheDirectory="{{folder}}/cache"'
    return mdquery(folder, source, entity_id, certificate)


def shibboleth_with_aggregate(folder, url, entity_id, certificate):
    return mdquery(folder, f'type="XML" url="{url}" validate="true"', entity_id, certificate, check=False)


def mdquery(folder, source, entity_id, certificate, check=True):
    """`source` is the attributes of its MetadataProvider, where {folder} stands for a new folder."""
    folder = Path(tempfile.mkdtemp(prefix="shibboleth-", dir=folder))
    config = folder / "shibboleth2.xml"
    template = (PEERS / "shibboleth2.xml").read_text()
    config.write_text(template.format(source=source.format(folder=folder), certificate=certificate))
    # It succeeds on a miss too, and prints its log and the entity to one stream.
    result = run(folder, "mdquery", "-e", entity_id, check=check, SHIBSP_CONFIG=str(config))
    entity = re.search(r"<((?:\w+:)?EntityDescriptor)\b.*</\1>", result.stdout, re.DOTALL)
    return Lookup(entity and ElementTree.fromstring(entity[0]).get("entityID"), result.stdout + result.stderr)


def pysaml2(folder, *arguments):
    return driven(folder, installed("pysaml2"), PEERS / "pysaml2_client.py", *arguments)


def simplesamlphp(folder, *arguments):
    return driven(folder, "php", PEERS / "simplesamlphp_client.php", *arguments)


def driven(folder, *command):
    result = run(folder, *command, check=False)
    return Lookup(result.stdout.strip() if result.returncode == 0 else None, result.stdout + result.stderr)


CLIENTS = [shibboleth, pysaml2, simplesamlphp]
