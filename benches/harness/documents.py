"""Made-up documents with the size and shape of real ones."""

import base64
import json
import random
import re
import subprocess
import textwrap
from collections.abc import Iterable
from pathlib import Path

METADATA = "urn:oasis:names:tc:SAML:2.0:metadata"
SIGNATURE = "http://www.w3.org/2000/09/xmldsig#"
PLACEHOLDER = "${id}"


def _template() -> str:
    """About 8.3 kB in 60 elements, which gzip shrinks to a third, like an average entity of a real federation."""
    certificate = textwrap.fill(base64.b64encode(random.Random(1).randbytes(1500)).decode(), 64)
    lines = [
        f'<EntityDescriptor xmlns="{METADATA}" xmlns:ds="{SIGNATURE}" entityID="{PLACEHOLDER}"'
        ' xmlns:mdui="urn:oasis:names:tc:SAML:metadata:ui">',
        '<SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol"><Extensions><mdui:UIInfo>',
        *(
            f'<mdui:{part} xml:lang="{language}">{part} of the library portal ({language})</mdui:{part}>'
            for part in ("DisplayName", "Description", "Keywords")
            for language in ("en", "de", "fr", "it")
        ),
        "</mdui:UIInfo></Extensions><KeyDescriptor><ds:KeyInfo><ds:X509Data>",
        f"<ds:X509Certificate>{certificate}</ds:X509Certificate></ds:X509Data></ds:KeyInfo></KeyDescriptor>",
        *(
            f'<AssertionConsumerService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST" index="{index}"'
            f' Location="https://portal{index}.library.example/Shibboleth.sso/SAML2/POST"/>'
            for index in range(15)
        ),
        '<AttributeConsumingService index="1"><ServiceName xml:lang="en">Library portal</ServiceName>',
        *(
            f'<RequestedAttribute FriendlyName="attribute{index}" Name="urn:oid:1.3.6.1.4.1.5923.1.1.1.{index}"/>'
            for index in range(21)
        ),
        "</AttributeConsumingService></SPSSODescriptor>",
        '<ContactPerson contactType="support"><EmailAddress>mailto:help@library.example</EmailAddress></ContactPerson>',
        "</EntityDescriptor>",
    ]
    return "\n    ".join(lines)


ENTITY = _template()
LOOKUP = json.dumps(
    {
        "iiidapConformance": ["iiidap_level_0"],
        "identifier": PLACEHOLDER,
        "regTime": "2026-01-01T00:00:00Z",
        "status": "ok",
        "node": {"name": "Sample node", "type": "enterprise", "address": "1 Sample Road"},
        "remarks": [{"description": [f"Remark {number} about this identifier."]} for number in range(12)],
    }
)


def filled(template: str, identifier: str) -> bytes:
    return template.replace(PLACEHOLDER, identifier).encode()


def key_pair(folder: Path, name: str, kind: str) -> None:
    """Writes NAME.pem and NAME.key. `kind` is `rsa` or `ec`."""
    options = {"rsa": "rsa:2048", "ec": "ec -pkeyopt ec_paramgen_curve:P-256"}[kind]
    command = f"openssl req -x509 -nodes -days 2 -newkey {options} -subj /CN={name} -keyout {name}.key -out {name}.pem"
    subprocess.run(
        [*command.split(), "-addext", "subjectAltName=IP:127.0.0.1"], cwd=folder, check=True, capture_output=True
    )


def write_aggregate(path: Path, identifiers: list[str]) -> None:
    entities = b"\n".join(filled(ENTITY, identifier) for identifier in identifiers)
    path.write_bytes(f'<EntitiesDescriptor xmlns="{METADATA}">'.encode() + entities + b"</EntitiesDescriptor>")


def place(number: int) -> str:
    """A made-up name of its own for each number below 160,000."""
    syllables = [consonant + vowel for consonant in "bdklm" for vowel in "aeio"]
    scrambled = number * 7919 % 20**4
    return "".join(syllables[scrambled // 20**digit % 20] for digit in range(4)).capitalize()


def idp_template() -> str:
    """The same entity as an IdP. It must be valid by the schema, or pyFF would not load it."""
    entity = ENTITY.replace("SPSSO", "IDPSSO").replace("AssertionConsumerService", "SingleSignOnService")
    entity = re.sub(r'</?AttributeConsumingService[^>]*>|<ServiceName.*</ServiceName>| index="\d+"', "", entity)
    return entity.replace("<RequestedAttribute", '<Attribute xmlns="urn:oasis:names:tc:SAML:2.0:assertion"')


def write_idps(path: Path, count: int) -> None:
    """IdPs that each have a scope, and names in four languages."""
    kinds = {"en": "University of {}", "de": "Universität {}", "fr": "Université de {}", "it": "Università di {}"}
    template = idp_template()
    parts = [f'<EntitiesDescriptor xmlns="{METADATA}">'.encode()]
    for number in range(count):
        name = place(number)
        scope = f'<Scope xmlns="urn:mace:shibboleth:metadata:1.0">{name.lower()}.example</Scope>'
        entity = template.replace("<mdui:UIInfo>", scope + "<mdui:UIInfo>")
        for language, kind in kinds.items():
            entity = entity.replace(f"DisplayName of the library portal ({language})", kind.format(name))
        parts.append(filled(entity, f"https://idp.{name.lower()}.example/idp"))
    path.write_bytes(b"".join([*parts, b"</EntitiesDescriptor>"]))


def write_marked(source: Path, path: Path, mark: str) -> None:
    """Replaces `path` in one step with the IdPs of `source`, of which the first has `mark` in its name."""
    draft = path.with_suffix(".new")
    draft.write_bytes(source.read_bytes().replace(b"University of", mark.encode(), 1))
    draft.rename(path)


def signed_aggregate(folder: Path, count: int) -> Path:
    """Entities `urn:bench:0` and up, signed by xmlsec1 under federation.pem."""
    path = folder / "aggregate.xml"
    if not path.exists():
        write_signed(path, (filled(ENTITY, f"urn:bench:{number}") for number in range(count)))
    return path


def write_signed(path: Path, entities: Iterable[bytes]) -> None:
    """An aggregate that xmlsec1 signs under the federation.pem beside it."""
    folder = path.parent
    if not (folder / "federation.pem").exists():
        key_pair(folder, "federation", "rsa")
    exclusive = 'Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"'
    head = (
        f'<EntitiesDescriptor xmlns="{METADATA}" ID="root"><Signature xmlns="{SIGNATURE}"><SignedInfo>'
        f"<CanonicalizationMethod {exclusive}/>"
        '<SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/><Reference URI="#root">'
        f'<Transforms><Transform Algorithm="{SIGNATURE}enveloped-signature"/><Transform {exclusive}/></Transforms>'
        '<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference></SignedInfo>'
        "<SignatureValue/></Signature>"
    )
    path.write_bytes(b"\n".join([head.encode(), *entities, b"</EntitiesDescriptor>"]))
    command = f"xmlsec1 --sign --privkey-pem federation.key --id-attr:ID {METADATA}:EntitiesDescriptor --output"
    subprocess.run([*command.split(), path, path], cwd=folder, check=True)


def subordinate(number: int) -> str:
    """Identifiers in no useful order, 41 bytes each."""
    return f"https://rp-{number * 2654435761 % 2**32:08x}.members.example/login"


def write_listing(folder: Path, numbers: range) -> None:
    """The pages of an extended listing, as files named `page` and their cursor."""
    folder.mkdir(parents=True, exist_ok=True)
    for start in range(0, len(numbers), 1000):
        rows = [{"id": subordinate(number)} for number in numbers[start : start + 1000]]
        cursor = {"next": str(start + 1000)} if start + 1000 < len(numbers) else {}
        (folder / f"page{start or ''}").write_text(json.dumps({"immediate_subordinate_entities": rows, **cursor}))
