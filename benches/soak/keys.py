"""RSA signatures with SHA-256, by means that share no code with the proxy."""

import base64
import hashlib
import json
import re
import subprocess
from pathlib import Path
from xml.etree.ElementTree import canonicalize

from harness.documents import key_pair

EXPONENT = 65537
KEY_BYTES = 256
# RFC 8017, section 9.2
DIGEST_INFO = bytes.fromhex("3031300d060960864801650304020105000420")


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def decoded(text: bytes) -> bytes:
    return base64.urlsafe_b64decode(text + b"==")


class Key:
    """A new key, in NAME.key and NAME.pem."""

    def __init__(self, folder: Path, name: str) -> None:
        key_pair(folder, name, "rsa")
        self.path = folder / f"{name}.key"
        modulus = subprocess.check_output(["openssl", "rsa", "-noout", "-modulus", "-in", self.path])
        self.modulus = int(modulus.partition(b"=")[2], 16)
        self.jwks = {
            "keys": [{"kty": "RSA", "kid": "key", "e": "AQAB", "n": _encoded(self.modulus.to_bytes(KEY_BYTES))}]
        }

    def sign(self, message: bytes) -> bytes:
        return subprocess.check_output(["openssl", "dgst", "-sha256", "-sign", self.path], input=message)

    def statement(self, claims: dict[str, object]) -> bytes:
        header = {"alg": "RS256", "kid": "key", "typ": "entity-statement+jwt"}
        signed = ".".join(_encoded(json.dumps(part).encode()) for part in (header, claims))
        return f"{signed}.{_encoded(self.sign(signed.encode()))}".encode()

    def has_signed_jwt(self, token: bytes) -> bool:
        signed, _, signature = token.rpartition(b".")
        return self._has_signed(signed, decoded(signature))

    def has_signed_xml(self, document: bytes) -> bool:
        """For these documents, Python's Canonical XML 2.0 is the same as exclusive canonicalisation."""
        signature = _element("Signature", document)
        digest = hashlib.sha256(canonicalize(document.replace(signature, b"")).encode()).digest()
        info = _element("SignedInfo", signature)
        value = re.sub(rb"<[^>]*>", b"", _element("SignatureValue", signature))
        is_signed = self._has_signed(canonicalize(info).encode(), base64.b64decode(value))
        return is_signed and base64.b64encode(digest) in info

    def _has_signed(self, message: bytes, signature: bytes) -> bool:
        tail = b"\0" + DIGEST_INFO + hashlib.sha256(message).digest()
        padded = pow(int.from_bytes(signature), EXPONENT, self.modulus).to_bytes(KEY_BYTES)
        return padded == b"\0\1" + tail.rjust(KEY_BYTES - 2, b"\xff")


def _element(name: str, document: bytes) -> bytes:
    start = document.index(f"<ds:{name}".encode())
    end_tag = f"</ds:{name}>".encode()
    return document[start : document.index(end_tag) + len(end_tag)]
