"""One shared secret, from which both ends derive their CURVE keys. It proves membership, not identity."""

import contextlib
import hmac
import os
import re
from pathlib import Path

import zmq
from zmq.utils import z85

from daeron_node.decoding import decoded
from daeron_node.errors import InputError
from daeron_node.records.files import make_private_folder
from daeron_node.system import config_home

_SECRET_BYTES = 32
_OTHER_PLACES = "set XDG_CONFIG_HOME to a folder that you can write in, or pass --secret-file"
_ZAP_ENFORCE_DOMAIN = 93  # a draft option, which pyzmq has no name for in some builds


def write_secret(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(
            f"{path} exists already; a new secret would lock out the nodes that use it"
        ) from None
    except OSError as error:
        raise InputError(f"can't write {path}: {error.strerror}") from None
    try:
        with open(descriptor, "w") as file:
            file.write(os.urandom(_SECRET_BYTES).hex() + "\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise InputError(f"can't write {path}: {error.strerror}") from None


def read_secret(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(1024)
    except OSError as error:
        if re.fullmatch(r"[0-9a-fA-F]{64}", os.fspath(path).strip()):
            raise InputError("--secret-file takes the path of a file, not the secret itself") from None
        raise InputError(f"can't read the secret file {path}: {error.strerror}") from None
    try:
        # A secret that was pasted into an editor may come back with a byte-order mark.
        secret = bytes.fromhex((decoded(content) or "").strip())
    except ValueError:
        secret = b""
    if len(secret) != _SECRET_BYTES:
        raise InputError(f"{path} holds no daeron secret; make one with `daeron secret FILE`")
    return secret


def own_secret_file() -> Path:
    """The secret of every command that is given none. Raises InputError if it can't be made."""
    try:
        path = config_home() / "daeron" / "secret"
    except RuntimeError:
        raise InputError(f"this user has no home folder for a secret; {_OTHER_PLACES}") from None
    if not os.path.exists(path):
        try:
            make_private_folder(path.parent)
            _make_once(path)
        except (OSError, InputError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"can't make this user's secret, {path}: {cause}; {_OTHER_PLACES}") from None
    return path


def _make_once(path: Path) -> None:
    """Of many processes that start together one wins, and none sees half a file."""
    draft = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    write_secret(draft)
    try:
        with contextlib.suppress(FileExistsError):
            os.link(draft, path)
    finally:
        draft.unlink()


def job_secret(secret_file: str, insecure: bool) -> bytes | None:
    if secret_file:
        return read_secret(secret_file)
    return None if insecure else read_secret(own_secret_file())


def _insecure_mark(port: int) -> Path:
    return config_home() / "daeron" / f"insecure-{port}"


def mark_port(port: int, insecure: bool) -> None:
    """Tells this user's other commands whether the job that the user last began on this port had a secret."""
    with contextlib.suppress(OSError, RuntimeError):  # without the mark, they ask for --insecure
        if insecure:
            make_private_folder(_insecure_mark(port).parent)
            _insecure_mark(port).touch()
        else:
            _insecure_mark(port).unlink(missing_ok=True)


def is_marked_insecure(port: int) -> bool:
    with contextlib.suppress(RuntimeError):
        return os.path.exists(_insecure_mark(port))
    return False


def _key_pair(secret: bytes, purpose: bytes) -> tuple[bytes, bytes]:
    private: bytes = z85.encode(hmac.digest(secret, b"daeron curve " + purpose, "sha256"))
    return zmq.curve_public(private), private


class Security:
    """With no secret, it leaves sockets as they are."""

    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", secret: bytes | None, named: bool = True
    ) -> None:
        """A secret that is not `named` is the user's own."""
        self.context, self.enabled = context, secret is not None
        self.named = named and self.enabled
        self.gate: zmq.Socket[bytes] | None = None  # the owner's loop polls it, and calls `answer_gate`
        if secret is not None:
            if not zmq.has("curve"):
                raise InputError("this build of ZeroMQ has no CURVE, so it can't use a secret")
            self.server, self.client = _key_pair(secret, b"server"), _key_pair(secret, b"client")

    def protect_client(self, sock: "zmq.Socket[bytes]") -> None:
        if self.enabled:
            sock.curve_serverkey = self.server[0]
            sock.curve_publickey, sock.curve_secretkey = self.client

    def protect_server(self, sock: "zmq.Socket[bytes]") -> None:
        if not self.enabled:
            return
        # Without a ZAP handler, CURVE lets in anyone who knows the server's public key. So the handler
        # is bound before the server is, and closed after it.
        if self.gate is None:
            self.gate = self.context.socket(zmq.REP)
            self.gate.bind("inproc://zeromq.zap.01")
        sock.curve_server, sock.curve_secretkey, sock.zap_domain = True, self.server[1], b"daeron"
        try:
            sock.setsockopt(_ZAP_ENFORCE_DOMAIN, 1)
        except zmq.ZMQError:
            return

    def answer_gate(self) -> None:
        while self.gate is not None and self.gate.poll(0):
            version, request, _, _, _, mechanism, *credentials = self.gate.recv_multipart()
            known = mechanism == b"CURVE" and hmac.compare_digest(credentials[0], z85.decode(self.client[0]))
            self.gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
