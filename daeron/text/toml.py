"""A small TOML file, as editors save it."""

import tomllib
from typing import Any

from daeron_node.decoding import decoded
from daeron_node.errors import InputError

_LARGEST = 2**20


def load_toml(path: str, kind: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"can't read the {kind} {path}: {error.strerror}") from None
    if len(content) > _LARGEST:
        raise InputError(f"{path} is past the limit of 1 MiB for a {kind}")
    if (text := decoded(content)) is None:
        raise InputError(f"{path} is not text; save the {kind} as UTF-8")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
