"""Keys and SAML metadata, made anew for each run."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from harness import run

MD = "urn:oasis:names:tc:SAML:2.0:metadata"
DS = "http://www.w3.org/2000/09/xmldsig#"
UI = "urn:oasis:names:tc:SAML:metadata:ui"
XS = "http://www.w3.org/2001/XMLSchema"
XSI = "http://www.w3.org/2001/XMLSchema-instance"

ALGORITHMS = {
    "RSA-2048": (["rsa:2048"], "rsa-sha256"),
    "P-256": (["ec", "-pkeyopt", "ec_paramgen_curve:P-256"], "ecdsa-sha256"),
    "P-384": (["ec", "-pkeyopt", "ec_paramgen_curve:P-384"], "ecdsa-sha384"),
}


@dataclass
class KeyPair:
    certificate: Path
    key: Path
    signature_method: str


def key_pair(folder, name, algorithm="RSA-2048"):
    options, method = ALGORITHMS[algorithm]
    pair = KeyPair(folder / f"{name}.crt", folder / f"{name}.key", f"http://www.w3.org/2001/04/xmldsig-more#{method}")
    # All have one subject, so that nothing but the key tells them apart.
    request = ["openssl", "req", "-x509", "-noenc", "-subj", "/CN=Metadata signer", "-newkey", *options]
    run(folder, *request, "-keyout", pair.key, "-out", pair.certificate)
    return pair


def by_name(entity_id):
    return "entities/" + quote(entity_id, safe="")


def by_hash(entity_id):
    return by_name("{sha1}" + hashlib.sha1(entity_id.encode()).hexdigest())


def entity_ids(document):
    return [entity.get("entityID") for entity in ElementTree.fromstring(document).iter(f"{{{MD}}}EntityDescriptor")]


def in_days(days):
    return (datetime.now(UTC) + timedelta(days=days)).strftime("%Y-%m-%dT%H:%M:%SZ")


def identity_provider(entity_id, name="Example", prefix="md:", attributes="", extensions=""):
    """`name` is XML text, and the caller declares `prefix`."""
    return f"""<{prefix}EntityDescriptor entityID={quoteattr(entity_id)} {attributes}>
  {extensions and f"<{prefix}Extensions>{extensions}</{prefix}Extensions>"}
  <{prefix}IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <{prefix}Extensions>
      <ui:UIInfo xmlns:ui="{UI}"><ui:DisplayName xml:lang="en">{name}</ui:DisplayName></ui:UIInfo>
    </{prefix}Extensions>
    <{prefix}SingleSignOnService Location='https://login.example.org/sso?a=1&amp;b=2'
        Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" />
  </{prefix}IDPSSODescriptor>
</{prefix}EntityDescriptor>
"""


def plain_aggregate(ids, extensions=""):
    entities = "".join(identity_provider(entity_id, extensions=extensions) for entity_id in ids)
    start = f'<md:EntitiesDescriptor xmlns:md="{MD}" ID="root" validUntil="{in_days(5)}">'
    return f"{start}\n{entities}</md:EntitiesDescriptor>".encode()


def typed_attribute(prefix):
    """Its only use of `prefix` is inside a value, where canonicalisation does not see it."""
    return f"""<attr:EntityAttributes xmlns:attr="urn:oasis:names:tc:SAML:metadata:attribute">
    <saml:Attribute xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion" Name="urn:example:category">
      <saml:AttributeValue xsi:type="{prefix}:string">research</saml:AttributeValue>
    </saml:Attribute></attr:EntityAttributes>"""


NESTED = "https://nested.example.org/idp"
REFERENCES = "https://references.example.org/idp?a=1&b=2"
CLASHING = "https://clashing.example.org/idp"
REBINDING_DS = "https://rebinding.example.org/idp"
WIDE = "https://wide.example.org/idp"
DUPLICATE = "https://duplicate.example.org/idp"
AWKWARD = [NESTED, REFERENCES, CLASHING, REBINDING_DS, WIDE, DUPLICATE]


def awkward_aggregates():
    """Valid documents whose entities are hard to lift out and sign, by name, in order of priority."""
    references = identity_provider(
        REFERENCES,
        "Z&#252;rich &#x1F393; &lt;&amp;&gt; one&#13;&#10;two<!-- a comment --> <![CDATA[<raw> & ]]>three",
        extensions='<Note xmlns="urn:example:note" z="tab&#9;line&#10;" a="two\n lines &quot;"><?note pi?></Note>',
    )
    nested = f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- Before the root -->
<md:EntitiesDescriptor xmlns:md="{MD}" xmlns:xsi="{XSI}" xmlns:t="urn:example:shadowed" ID="root"
    validUntil="{in_days(5)}">
<!-- <md:EntityDescriptor entityID="https://commented-out.example.org/idp"/> -->
<md:EntitiesDescriptor Name="outer" xmlns:t="{XS}" cacheDuration="PT6H">
<md:EntitiesDescriptor Name="inner" validUntil="{in_days(3)}">
{identity_provider(NESTED, "Université 東京", attributes='ID="_"', extensions=typed_attribute("t"))}
</md:EntitiesDescriptor>
</md:EntitiesDescriptor>
{references}
{identity_provider(DUPLICATE, "Of higher priority")}
</md:EntitiesDescriptor>
"""
    # `md` and `ds`, which metagate writes itself, mean other things here.
    clashing = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<m:EntitiesDescriptor xmlns:m="{MD}" xmlns:md="urn:example:note" xmlns:xsi="{XSI}" xmlns:xs="{XS}" ID="root">
{identity_provider(CLASHING, "Århus Universität", "m:", 'ID="_"', '<md:Note md:a="é"/>' + typed_attribute("xs"))}
<ds:EntitiesDescriptor xmlns:ds="{MD}">{identity_provider(REBINDING_DS, "Málaga", "ds:")}</ds:EntitiesDescriptor>
{identity_provider(DUPLICATE, "Of lower priority", "m:")}
</m:EntitiesDescriptor>
"""
    wide = f"""<?xml version="1.0" encoding="UTF-16"?>
<EntitiesDescriptor xmlns="{MD}" xmlns:xsi="{XSI}" xmlns:md="{XS}" ID="root">
{identity_provider(WIDE, "Αθήνα 🎓", "", extensions=typed_attribute("md"))}
</EntitiesDescriptor>
"""
    return {
        "nested": nested.replace("\n", "\r\n").encode(),
        "latin-1": clashing.encode("iso-8859-1"),
        "utf-16": wide.encode("utf-16"),
    }
