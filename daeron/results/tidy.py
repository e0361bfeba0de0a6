"""Every table of a model, with one observation in each row, for CSV files and data frames."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from daeron.results.by_site import Heterogeneity, SiteEstimate, heterogeneity, site_estimates
from daeron.results.coefficients import Coefficient, coefficient_table, number_in, part_of
from daeron.results.covariance import estimates_of, has_covariance
from daeron.results.terms import TermTest, bands, term_tests
from daeron.text.spreadsheet import Row, write_csv
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.protocol.statistics import Score
from daeron_node.records.model import Model

T = TypeVar("T")


class Tidy(NamedTuple):
    columns: Sequence[str]
    rows: Sequence[Row]

    def to_frame(self) -> Any:
        return require("pandas", "frames", "a data frame").DataFrame(self.rows, columns=list(self.columns))

    def to_csv(self, path: Path) -> None:
        try:
            write_csv(path, self.columns, self.rows)
        except OSError as error:
            raise InputError(f"can't write {path}: {error.strerror}") from None


def chosen(tables: Mapping[str, T], name: str) -> T:
    if name not in tables:
        raise InputError(f"there is no table {name!r}; they are {', '.join(tables)}")
    return tables[name]


def _covariance(model: Model) -> Tidy:
    if not has_covariance(model):
        return Tidy(("name",), [])
    names, _, matrix = estimates_of(model)
    return Tidy(("name", *names), [[name, *line] for name, line in zip(names, matrix.tolist(), strict=True)])


def _curves(model: Model) -> Tidy:
    rows: list[Row] = [
        [band.curve.term, *point]
        for band in bands(model)
        for point in zip(*(it.tolist() for it in (band.x, band.effect, band.lower, band.upper)), strict=True)
    ]
    return Tidy(("term", "x", "effect", "lower", "upper"), rows)


def _holdout(model: Model) -> Tidy:
    holdout = part_of(model.details, "holdout", dict)
    scores = [("all sites", holdout), *part_of(holdout, "sites", dict).items()] if holdout else []
    keys = [key for key in Score._fields if key in holdout]
    return Tidy(("site", *keys), [[site, *(number_in(score, key) for key in keys)] for site, score in scores])


def _calibration(model: Model) -> Tidy:
    keys, groups = (
        ("weight", "predicted", "observed"),
        part_of(model.details.get("holdout"), "calibration", list),
    )
    return Tidy(keys, [[number_in(group, key) for key in keys] for group in groups])


def _cross_validation(model: Model) -> Tidy:
    values, losses = (
        part_of(model.details.get("cross_validation"), key, list) for key in ("values", "losses")
    )
    pairs = ({"value": value, "loss": loss} for value, loss in zip(values, losses, strict=False))
    return Tidy(("value", "loss"), [[number_in(pair, key) for key in pair] for pair in pairs])


# A model that lacks one of them gives it no rows.
TABLES: dict[str, Callable[[Model], Tidy]] = {
    "estimates": lambda model: Tidy(Coefficient._fields, coefficient_table(model)),
    "terms": lambda model: Tidy(TermTest._fields, term_tests(model)),
    "covariance": _covariance,
    "curves": _curves,
    "by_site": lambda model: Tidy(SiteEstimate._fields, site_estimates(model)),
    "heterogeneity": lambda model: Tidy(Heterogeneity._fields, heterogeneity(model)),
    "holdout": _holdout,
    "calibration": _calibration,
    "cross_validation": _cross_validation,
}
