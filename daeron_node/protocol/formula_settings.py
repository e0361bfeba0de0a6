"""The settings that a formula implies, and those that it takes the place of."""

from typing import Any

from daeron_node.errors import InputError
from daeron_node.formula.expressions import parse_filter
from daeron_node.formula.terms import parse_formula
from daeron_node.model.families import traits_of
from daeron_node.protocol.declaration import flag
from daeron_node.protocol.settings import Settings


def with_formula(given: dict[str, Any]) -> dict[str, Any]:
    """The fields of the settings, with what their formula says of the loss, the intercept and references."""
    if not given.get("formula"):
        return given
    formula, implied = parse_formula(given["formula"]), dict(given)
    if formula.survival:
        implied.setdefault("loss", "cox")
    if not formula.intercept:
        implied["intercept"] = False
    if references := formula.references():
        implied["reference"] = tuple(dict.fromkeys((*references, *given.get("reference", ()))))
    return implied


def check_formula(settings: Settings) -> None:
    if settings.where:
        parse_filter(settings.where)
    if not settings.formula:
        return
    formula, family = parse_formula(settings.formula), traits_of(settings.loss)
    replaced = {
        "columns": "list the columns in it",
        "drop": "subtract a column from the dot, as in y ~ . - id",
        "target": "its left side is the target" * bool(formula.response or formula.survival),
        "time": "Surv() gives the time" * bool(formula.survival),
        "entry": "write Surv(entry, time, status)" * bool(formula.survival),
    }
    for name, instead in replaced.items():
        if instead and getattr(settings, name):
            raise InputError(f"--formula takes the place of {flag(name)}: {instead}")
    if not family.needs_time:
        if formula.survival:
            raise formula.survival.time.error(f"Surv() needs --loss cox, and not {settings.loss}")
        for node in formula.strata:
            raise node.error("strata() needs --loss cox; for an intercept in each group, write C()")
    if family.target_kind == "classes" or settings.loss == "custom":
        for node in formula.offsets:
            raise node.error(f"--loss {settings.loss} takes no offset")
    if not (formula.terms or formula.has_dot or formula.intercept):
        raise InputError("--formula has no terms and no intercept, so there is nothing to fit")
