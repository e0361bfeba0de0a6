"""A site's or an analyst's secrets with the others, which seal its letters and make its masks."""

import hashlib
from collections.abc import Callable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from daeron_node.consortium.agreement import Agreement
from daeron_node.consortium.keys import PrivateKey, derive
from daeron_node.consortium.messages import Letter, Message, Note, decode_note, encode_note
from daeron_node.protocol.codec import BadMessage, pack
from daeron_node.sums.masked import Mask

Entropy = Callable[[int], bytes]  # that many bytes, which nobody can guess
Send = Callable[[Message], None]  # to the coordinator

_NONCE_BYTES = 12


class Party:
    def __init__(self, agreement: Agreement, key: PrivateKey, role: str, entropy: Entropy) -> None:
        self.agreement = agreement
        self.key = key
        self.name = agreement.name_of(key.public, role)
        self.entropy = entropy
        self.process = entropy(16)
        others = {**agreement.sites, **agreement.analysts}
        self._secrets = {name: key.secret_with(public) for name, public in others.items()}

    def _key_with(self, other: str, *purpose: object) -> bytes:
        """Parties whose files differ never get the same key, whatever the coordinator says."""
        return derive(self._secrets[other], pack((self.agreement.digest, *purpose)))

    def masks(self, attempt: bytes, query: bytes) -> list[Mask]:
        """They cancel only if every site has the same request and the same query, with its number."""
        digest = hashlib.sha256(query).digest()
        return [
            Mask(self._key_with(other, "mask", attempt, digest), 1 if self.name < other else -1)
            for other in self.agreement.sites
            if other != self.name
        ]

    def seal(self, attempt: bytes, receiver: str, note: Note, share: bytes = b"") -> Letter:
        cipher = AESGCM(self._key_with(receiver, "letter", attempt, self.name))
        nonce = self.entropy(_NONCE_BYTES)
        return Letter(
            attempt, self.name, receiver, share, nonce + cipher.encrypt(nonce, encode_note(note), share)
        )

    def open(self, letter: Letter) -> Note:
        """Raises BadMessage unless its sender sealed just this, for this party."""
        if letter.sender not in self._secrets or len(letter.sealed) < _NONCE_BYTES:
            raise BadMessage("a letter is from no party of the consortium")
        cipher = AESGCM(self._key_with(letter.sender, "letter", letter.attempt, letter.sender))
        nonce, content = letter.sealed[:_NONCE_BYTES], letter.sealed[_NONCE_BYTES:]
        try:
            return decode_note(cipher.decrypt(nonce, content, letter.share))
        except InvalidTag:
            raise BadMessage(f"a letter in the name of {letter.sender!r} is forged or altered") from None
