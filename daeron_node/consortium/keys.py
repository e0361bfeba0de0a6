"""A party's keys: one to sign with, and one to agree on secrets with."""

import base64
import re
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

KEY_BYTES = 32


def derive(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), KEY_BYTES, salt=None, info=b"daeron consortium " + purpose).derive(secret)


class PublicKey(NamedTuple):
    signing: bytes
    exchange: bytes  # also its CURVE key

    def __str__(self) -> str:
        return base64.b64encode(self.signing + self.exchange).decode().rstrip("=")

    def has_signed(self, content: bytes, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.signing).verify(signature, content)
        except InvalidSignature:
            return False
        return True


def parse_public_key(text: object) -> PublicKey | None:
    if not isinstance(text, str) or not re.fullmatch(r"[A-Za-z0-9+/]{86}", text.strip()):
        return None
    content = base64.b64decode(text.strip() + "==")
    key = PublicKey(content[:KEY_BYTES], content[KEY_BYTES:])
    try:
        PrivateKey(bytes(KEY_BYTES)).secret_with(key)
    except ValueError:  # a point of low order, with which every party would get the same secret
        return None
    return key


class PrivateKey:
    def __init__(self, seed: bytes) -> None:
        self.signing = Ed25519PrivateKey.from_private_bytes(derive(seed, b"signing"))
        self.exchange = X25519PrivateKey.from_private_bytes(derive(seed, b"exchange"))
        self.public = PublicKey(
            self.signing.public_key().public_bytes_raw(), self.exchange.public_key().public_bytes_raw()
        )

    def secret_with(self, other: PublicKey) -> bytes:
        return self.exchange.exchange(X25519PublicKey.from_public_bytes(other.exchange))
