"""Which of a table's columns are used, and as what."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from daeron_node.data.cells import Missing, clean_text
from daeron_node.data.inputs import SITE, Input, inputs_for_fit, inputs_for_model, no_such_column, not_in_dot
from daeron_node.data.options import FORMATS, GROUP_TERMS, ROW_TERMS, TARGET_KINDS, Notify, ReadOptions
from daeron_node.data.table import Field
from daeron_node.errors import InputError
from daeron_node.formula.terms import Formula, main_effects, parse_formula
from daeron_node.limits import check_column_count
from daeron_node.protocol.names import listed, match_names, name_key, quoted
from daeron_node.protocol.schema import Column, Schema, with_names

Apart = Mapping[str, Any]  # by role: the values of the target and the row terms that come beside the table
_CHOICES = {"format": FORMATS, "decimal": (".", ","), "header": ("yes", "no"), "index_base": ("0", "1")}


class Selection:
    """Picks columns by the options for a fit, or by a model's schema for a prediction."""

    def __init__(
        self,
        options: ReadOptions,
        notify: Notify,
        model: Schema | None = None,
        apart: Apart | None = None,
        whole_arrays: bool = False,  # the caller can take a `Table.array`
    ) -> None:
        if options.target_kind not in TARGET_KINDS:
            raise InputError(f"target_kind is one of {listed(TARGET_KINDS)}, not {options.target_kind!r}")
        for name, choices in _CHOICES.items():
            if (given := getattr(options, name)) not in ("", *choices):
                raise InputError(f"--{name.replace('_', '-')} is one of {listed(choices)}, not {given!r}")
        if options.skip < 0:
            raise InputError(f"--skip can't be negative, as {options.skip} is")
        apart = apart or {}
        text = model.formula if model else options.formula
        self.formula = parse_formula(text) if text else None
        response = self.formula.response if self.formula and not model else None
        if response is not None and response.kind == "name":
            options = options._replace(target=response.value)
        self.options, self.notify, self.model, self.whole_arrays = options, notify, model, whole_arrays
        self.missing = Missing(options)
        self._unlabelled = set(map(name_key, options.numbers))
        # The target and the row terms that are to be found among the table's columns.
        self.wants_target = model is None and options.target_kind != "none" and "target" not in apart
        if self.formula and not model:
            self._settle_target(self.formula, "target" in apart)
        names = {role: getattr(model or options, role, "") for role in ROW_TERMS}
        self.terms: dict[str, str] = {
            role: name for role, name in names.items() if name and role not in apart
        }
        self.apart: dict[Field, Any] = {}
        for role, values in apart.items():
            own = getattr(values, "name", None)
            name = names.get(role, options.target) or (clean_text(own) if isinstance(own, str) else "")
            self.apart[self.field(role, name or ("y" if role == "target" else role), -1)] = values

    def _settle_target(self, formula: Formula, comes_apart: bool) -> None:
        """A left side that is a plain column is read as any target is."""
        if formula.response is None and formula.survival is None:
            if self.wants_target and not self.options.target:
                raise InputError("--formula needs the target before its ~, as in y ~ age + arm")
        elif comes_apart and self.options.target != "y":
            raise InputError("the formula's left side is the target, so pass no y; or leave that side empty")
        elif not self.options.target:
            self.wants_target = False

    @cached_property
    def inputs(self) -> list[Input]:
        """What the formula and the filter read."""
        if self.model:
            return inputs_for_model(self.model) if self.formula else []
        return inputs_for_fit(self.formula, self.options.where, self.options.by)

    @cached_property
    def model_columns(self) -> tuple[Column, ...]:
        """Those that are read as they stand."""
        made = set(main_effects(self.formula)) if self.formula else set()
        return tuple(it for it in with_names(self.model).columns if it.name not in made) if self.model else ()

    @cached_property
    def expected_names(self) -> set[str]:
        """The keys of names that a header would hold."""
        options = self.options
        names = [c.name for c in self.model_columns] if self.model else [options.target, *options.columns]
        names += [each.use.node.value for each in self.inputs]
        return set(map(name_key, [*names, *self.terms.values()])) - {""}

    def field(self, role: str, name: str, index: int, kind: str = "", levels: tuple[str, ...] = ()) -> Field:
        unlabelled = name_key(name) in self._unlabelled
        if role == "target" and self.options.target_kind in ("label", "classes", "status"):
            kind = "label"
        elif role in GROUP_TERMS:
            kind = "text" if name_key(name) in map(name_key, self.options.text) else ""
        elif role != "feature" or (unlabelled and not kind):
            kind = "number"
        is_described = self.options.target_kind == "none" and not kind
        return Field(name, index, role, kind, self.missing_in(name), unlabelled, levels, None, is_described)

    def missing_in(self, name: str) -> Missing:
        own = [text for choice in self.options.missing_in if (text := _value_for(name, choice)) is not None]
        return Missing(self.options, own) if own else self.missing

    def pick(self, names: Sequence[str], advice: str = "", stored_index: Collection[int] = ()) -> list[Field]:
        """The features, the inputs, the row terms, then the target.

        Columns with an empty name are passed over. So are those of a frame's stored index, unless a
        flag names them.
        """
        terms = [
            self.field(role, names[place], place)
            for role, name in self.terms.items()
            for place in self._find(
                f"the model's {role}" if self.model else f"--{role}", [name], names, advice
            )
        ]
        inputs = self._pick_inputs(names, advice)
        if self.model:
            return self._pick_for_model(names, advice) + inputs + terms
        options = self.options
        taken = {field.index: field.role for field in terms}
        target = self._find_target(names, advice, {*taken, *stored_index})
        if target is not None and target in taken:
            raise InputError(f"--{taken[target]} names the target {quoted(names[target])}")
        every_name = [*names, *(field.name for field in self.apart)]
        chosen = self._find("--columns", options.columns, names, advice)
        text = set(self._find("--text", options.text, names, advice))
        numbers = self._find("--numbers", options.numbers, every_name, advice)
        for choice in options.missing_in:
            if all(_value_for(name, choice) is None for name in every_name):
                raise InputError(
                    f"--missing-in {quoted(choice)} is not COLUMN=TEXT for any of the columns "
                    f"{listed(filter(None, names), 60)}"
                )
        # Sites needn't all have a column that the job leaves out.
        dropped = match_names(options.drop, names)
        if absent := [name for name, place in zip(options.drop, dropped, strict=True) if place is None]:
            self.notify(f"--drop names {listed(absent)}, which is not among the columns")
        if target is not None and target in dropped:
            raise InputError(f"--drop names the target {quoted(names[target])}")
        unused = {*dropped, target, *(taken.keys() - set(chosen))}  # --columns may make a row term a feature
        named = not_in_dot(self.formula) if self.formula else [options.by] * bool(options.by)
        unused |= {match_names([name], names)[0] for name in named}
        if self.formula and not self.formula.has_dot:
            unused |= set(range(len(names)))
        if not chosen and (index := set(stored_index) - {*unused, *text, *numbers}):
            unused |= index
            if named := [names[place] for place in sorted(index) if names[place]]:
                self.notify(f"left out {listed(named)}, which is pandas' index; --columns can name it")
        fields = [
            self.field("feature", names[index], index, "text" if index in text else "")
            for index in chosen or range(len(names))
            if names[index] and index not in unused
        ]
        check_column_count(len(fields))
        if not (fields or self.formula):
            hint = "; if the file has more columns, name its separator with --sep" * (len(names) == 1)
            if options.target_kind == "none":
                raise InputError(f"no column is left as a feature{hint}")
            self.notify(f"no column is left as a feature, so the model has only an intercept{hint}")
        if target is not None:
            terms.append(self.field("target", names[target], target))
        return fields + inputs + terms

    def _pick_inputs(self, names: Sequence[str], advice: str) -> list[Field]:
        """`site` gets no field if it stands for the site's name."""
        if self.formula and not self.model:
            target = [self.formula.response] if self.wants_target else []
            for node in (*filter(None, target), *self.formula.removed):
                if match_names([node.value], names)[0] is None:
                    raise no_such_column(node, names, advice)
        fields, text = [], set(map(name_key, self.options.text))
        for (node, use), kind, levels in self.inputs:
            if (place := match_names([node.value], names)[0]) is not None:
                kind = kind or "text" * (name_key(node.value) in text)
                field = self.field("feature", node.value, place, kind, levels)
                if use == "number":  # TRUE and FALSE count too, in whatever way a file holds them
                    field = replace(field, kind="", unlabelled=True)
                fields.append(replace(field, role="input", use=use, takes_dates=not kind))
            elif not (name_key(node.value) == SITE and self.options.site):
                raise no_such_column(node, names, advice)
        return fields

    def _find_target(self, names: Sequence[str], advice: str, taken: set[int]) -> int | None:
        if not self.wants_target:
            return None
        if self.options.target:
            return self._find("--target", [self.options.target], names, advice)[0]
        dropped = {*match_names(self.options.drop, names), *taken}
        last = max((i for i, name in enumerate(names) if name and i not in dropped), default=None)
        if last is None:
            raise InputError(f"no column is left as the target; the columns are {listed(names)}")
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

    def _pick_for_model(self, names: Sequence[str], advice: str) -> list[Field]:
        places = match_names([column.name for column in self.model_columns], names)
        if absent := [c.name for c, place in zip(self.model_columns, places, strict=True) if place is None]:
            raise InputError(
                f"the model needs {listed(absent)}, but the columns are {listed(filter(None, names))}{advice}"
            )
        return [
            self.field("feature", name, place, "text" if levels else "number", levels)
            for (name, levels), place in zip(self.model_columns, places, strict=True)
            if place is not None
        ]


def _value_for(name: str, choice: str) -> str | None:
    """The TEXT of COLUMN=TEXT, if it names this column. Either may hold a = of its own."""
    splits = ((choice[:at], choice[at + 1 :]) for at, mark in enumerate(choice) if mark == "=")
    return next((text for column, text in splits if name and name_key(column) == name_key(name)), None)
