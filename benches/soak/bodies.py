"""The documents that upstreams send, and the check that a reply holds one of them."""

import json
import re
from xml.etree.ElementTree import ParseError

from harness.documents import ENTITY, LOOKUP, METADATA, filled, place

from . import world
from .judge import Question, Version
from .keys import Key, decoded

END_OF_SIGNATURE = b"</ds:Signature>"


def label(version: Version) -> str:
    return f"from {version.upstream} in epoch {version.epoch}"


def _title(number: int, version: Version) -> str:
    return f"{place(number)} {label(version)}"


def entity(number: int, version: Version) -> bytes:
    registrar = world.UNWANTED_REGISTRAR if world.is_unwanted(version.upstream, number) else "https://wanted.example"
    registration = f'<RegistrationInfo xmlns="urn:oasis:names:tc:SAML:metadata:rpi" registrationAuthority="{registrar}"'
    text = ENTITY.replace("SPSSO", "IDPSSO").replace(">", f"><Extensions>{registration}/></Extensions>", 1)
    text = text.replace("DisplayName of the library portal (en)", _title(number, version))
    if version.upstream == "aggregate" and number == world.BAD_ENTITY:
        text = text.replace(" entityID=", ' validUntil="soon" entityID=')
    return filled(text, world.entity_id(number))


def aggregate(version: Version) -> bytes:
    numbers = (number for number in world.PLAIN_ENTITIES if world.has(version.upstream, number, version.epoch))
    entities = b"".join(entity(number, version) for number in numbers)
    return f'<EntitiesDescriptor xmlns="{METADATA}">'.encode() + entities + b"</EntitiesDescriptor>"


def lookup(identifier: str, version: Version) -> bytes:
    return filled(LOOKUP.replace("Sample node", label(version)), identifier)


def listing(version: Version) -> list[str]:
    return [f"https://e{number:03}.example/{label(version)}" for number in range(60)]


def read(question: Question, body: bytes, key: Key) -> tuple[Version | None, bool]:
    """The version in the body of a 200, and whether the body is just what that version should be."""
    if question.kind == "search" and body.strip() == b"[]":
        return None, True
    try:
        text = decoded(body.split(b".")[1]) if question.kind == "resolve" else body
        upstream, epoch = re.findall(rb"from (\w+) in epoch (\d+)", text)[0]
        version = Version(upstream.decode(), int(epoch))
        return version, _is_intact(question, body, version, key)
    except (LookupError, TypeError, ValueError, ParseError):
        return None, False


def _is_intact(question: Question, body: bytes, version: Version, key: Key) -> bool:
    if question.kind == "listing":
        return bool(json.loads(body) == listing(version))
    if question.kind == "iiidap":
        return body == lookup(question.identifier, version)
    if question.kind == "resolve":
        claims = json.loads(decoded(body.split(b".")[1]))
        # The name is the intermediate's, the contact the anchor's policy, and the rest the leaf's own.
        metadata = {"client_name": label(version), "contacts": ["anchor"], "client_uri": question.identifier}
        is_resolved = claims["metadata"] == {"openid_relying_party": metadata}
        return is_resolved and claims["sub"] == question.identifier and key.has_signed_jwt(body)
    number = int(question.identifier.rpartition(":")[2])
    if question.kind == "search":
        found = [(each["entityID"], each["title"]) for each in json.loads(body)]
        return found == [(question.identifier, _title(number, version))]
    if question.kind == "signed":
        head, _, content = body.partition(END_OF_SIGNATURE)
        is_same = content == entity(number, version).partition(b">")[2]
        return is_same and f'entityID="{question.identifier}"'.encode() in head and key.has_signed_xml(body)
    return body == entity(number, version)
