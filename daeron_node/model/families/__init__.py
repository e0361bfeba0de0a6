"""The built-in losses. A new one is a file in this folder, and its class in `FAMILIES`."""

from daeron_node.model.families.base import Family, Options
from daeron_node.model.families.cox import Cox
from daeron_node.model.families.gamma import Gamma
from daeron_node.model.families.hinge import Hinge
from daeron_node.model.families.huber import Huber
from daeron_node.model.families.logistic import Logistic
from daeron_node.model.families.multinomial import Multinomial
from daeron_node.model.families.negbin import NegativeBinomial
from daeron_node.model.families.poisson import Poisson
from daeron_node.model.families.quantile import Absolute, Quantile
from daeron_node.model.families.squared import Squared

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Absolute,
        Quantile,
        Huber,
        Squared,
        Poisson,
        NegativeBinomial,
        Gamma,
        Logistic,
        Hinge,
        Multinomial,
        Cox,
    )
}


def traits_of(loss: str) -> type[Family]:
    """For its class attributes. A loss that is not built in has the defaults."""
    return FAMILIES.get(loss, Family)


def make_family(options: Options) -> Family:
    return FAMILIES[options.loss](options)
