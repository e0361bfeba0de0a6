"""Which of a table's columns are used, and as what."""

from collections.abc import Sequence

from daeron_node.data.fields import Field
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Schema, check_feature_count, listed, match_names, name_key, quoted

TARGET_KINDS = ("number", "label", "none")


class Selection:
    """Picks columns by the options for a fit, or by a model's schema for a prediction."""

    def __init__(self, options: ReadOptions, notify: Notify, model: Schema | None = None) -> None:
        if options.target_kind not in TARGET_KINDS:
            raise InputError(f"target_kind is one of {listed(TARGET_KINDS)}, not {options.target_kind!r}")
        self.options, self.notify, self.model = options, notify, model
        self.wants_target = model is None and options.target_kind != "none"

    def expected_names(self) -> set[str]:
        """The keys of names that a header would hold."""
        options = self.options
        names = [c.name for c in self.model.columns] if self.model else [options.target, *options.columns]
        return set(map(name_key, names)) - {""}

    def positional_names(self, width: int, with_target: bool) -> list[str]:
        """Names for columns that have none."""
        if self.model and width == len(self.model.columns):
            return [column.name for column in self.model.columns]
        names = [f"x{index}" for index in range(width)]
        if names and with_target and self.wants_target and name_key(self.options.target) in ("", "y"):
            names[-1] = "y"
        return names

    def pick(self, names: Sequence[str], advice: str = "", target_apart: bool = False) -> list[Field]:
        """The features, then the target if there is one. Columns with an empty name are passed over.

        With `target_apart`, the last name is the target's, and the flags can't refer to it.
        """
        if self.model:
            return self._pick_for_model(self.model, names, advice)
        options = self.options
        named = names[:-1] if target_apart else names
        target = len(named) if target_apart else self._find_target(names, advice)
        chosen = self._find("--columns", options.columns, named, advice)
        text = set(self._find("--text", options.text, named, advice))
        # Sites needn't all have a column that the job leaves out.
        dropped = match_names(options.drop, named)
        if absent := [name for name, place in zip(options.drop, dropped, strict=True) if place is None]:
            self.notify(f"--drop names {listed(absent)}, which is not among the columns")
        if target is not None and target in dropped:
            raise InputError(f"--drop names the target {quoted(names[target])}")
        unused = {*dropped, target}
        fields = [
            Field(names[index], index, "text" if index in text else "unknown")
            for index in chosen or range(len(named))
            if names[index] and index not in unused
        ]
        check_feature_count(len(fields))
        if not fields:
            raise InputError(
                f"no column is left as a feature; the columns are {listed(filter(None, names))}. "
                "If the file has more, name its separator with --sep"
            )
        if target is not None:
            fields.append(Field(names[target], target, options.target_kind, is_target=True))
        return fields

    def _find_target(self, names: Sequence[str], advice: str) -> int | None:
        if not self.wants_target:
            return None
        if self.options.target:
            return self._find("--target", [self.options.target], names, advice)[0]
        dropped = match_names(self.options.drop, names)
        last = max((i for i, name in enumerate(names) if name and i not in dropped), default=None)
        if last is not None:
            self.notify(f"the target is the last column, {quoted(names[last])}; --target names another")
        return last

    def _find(self, flag: str, wanted: Sequence[str], names: Sequence[str], advice: str) -> list[int]:
        wanted = list(dict.fromkeys(wanted))
        places = match_names(wanted, names) if wanted else []
        if absent := [name for name, place in zip(wanted, places, strict=True) if place is None]:
            raise InputError(
                f"{flag} names {listed(absent)}, but there is no such column; "
                f"the columns are {listed(filter(None, names), 60)}{advice}"
            )
        return [place for place in places if place is not None]

    def _pick_for_model(self, model: Schema, names: Sequence[str], advice: str) -> list[Field]:
        places = match_names([column.name for column in model.columns], names)
        if absent := [c.name for c, place in zip(model.columns, places, strict=True) if place is None]:
            raise InputError(
                f"the model needs {listed(absent)}, but the columns are {listed(filter(None, names))}{advice}"
            )
        return [
            Field(name, place, "text" if levels else "number", levels=levels)
            for (name, levels), place in zip(model.columns, places, strict=True)
            if place is not None
        ]

    def distinct(self, names: Sequence[str]) -> list[str]:
        """The names, with repeats numbered: a, a.1, a.2."""
        taken = set(names)
        if len(taken) == len(names):
            return list(names)
        repeats: dict[str, int] = {}
        result = []
        for name in names:
            if name and name in repeats:
                if self.wants_target and name_key(name) == name_key(self.options.target):
                    raise InputError(f"two columns have the target's name, {quoted(name)}; rename one")
                original = name
                while name in taken:
                    repeats[original] += 1
                    name = f"{original}.{repeats[original]}"
                taken.add(name)
            repeats.setdefault(name, 0)
            result.append(name)
        if renamed := [new for old, new in zip(names, result, strict=True) if new != old]:
            self.notify(f"columns that repeat an earlier name are called {listed(renamed, 6)}")
        return result
