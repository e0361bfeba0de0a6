"""An analyst's door to a consortium."""

import json
import os
from typing import Any

from daeron.api.curves import Survival
from daeron.api.describing import Description
from daeron.api.messages import flags_explained, notify
from daeron.api.model import Model
from daeron.api.options import like, read_keywords
from daeron.results.description import description_from_json
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.records.model import model_from_json
from daeron_node.records.survival import curves_from_json

Path = str | os.PathLike[str]


class Consortium:
    """Each analysis makes a connection of its own, so there is nothing to close."""

    def __init__(self, join: str, consortium: Path, *, key: Path, socks: str = "") -> None:
        require("cryptography", "consortium", "a consortium")
        from daeron.remote.asking import read_agreement
        from daeron_node.consortium.party import Party
        from daeron_node.runtime.consortium_files import read_key

        self._join = join
        self._socks = socks
        self._party = Party(read_agreement(consortium), read_key(key), "analyst", os.urandom)

    def fit(self, *, seconds: float | None = None, **options: Any) -> Model:
        """It takes the keywords of `daeron.fit` that say what to fit. A refusal raises InputError."""
        return Model(model_from_json(json.loads(self._ask("fit", options, seconds))))

    def describe(self, *, by: str | None = None, seconds: float | None = None, **options: Any) -> Description:
        """As `daeron.describe`. Small counts are withheld, and so are those that would give them back."""
        return Description(
            description_from_json(self._ask("describe", options, seconds, by=like("", "by", by or "")))
        )

    def survival(self, *, seconds: float | None = None, **options: Any) -> Survival:
        """As `daeron.survival`, on a grid of times that leaves no small count."""
        return Survival(curves_from_json(self._ask("survival", options, seconds)))

    def _ask(self, kind: str, keywords: dict[str, Any], seconds: float | None, **options: str) -> bytes:
        from daeron.remote.asking import ask_consortium
        from daeron_node.consortium.messages import Order

        if faults := keywords.keys() & {"churn", "delay_ms", "lose"}:
            raise InputError(f"a consortium takes no {min(faults)}")
        order = Order(kind, read_keywords(keywords)[0], tuple(options.items()))
        patience = None if seconds is None else like(0.0, "seconds", seconds)
        with flags_explained():
            return ask_consortium(self._party, order, self._join, self._socks, notify, patience)
