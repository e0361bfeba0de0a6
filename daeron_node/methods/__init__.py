"""The optimisation methods, one in each file."""

from daeron_node.methods import public
from daeron_node.methods.admm import OpenADMM
from daeron_node.methods.base import Method
from daeron_node.methods.dda import DistributedDualAveraging
from daeron_node.methods.default import TableTracking
from daeron_node.methods.dgd import SubgradientDescent
from daeron_node.methods.hosted import Hosted
from daeron_node.methods.plain import DualAveraging
from daeron_node.methods.pushed import PushedTracking
from daeron_node.methods.tracking import GradientTracking
from daeron_node.protocol.settings import Settings

METHODS: dict[str, type[Method]] = {
    "auto": TableTracking,
    "plain": DualAveraging,
    "dgd": SubgradientDescent,
    "dgd-pairwise": SubgradientDescent,
}
ON_THE_PUBLIC_CLASS: dict[str, type[public.Method]] = {
    "dda": DistributedDualAveraging,
    "tracking": GradientTracking,
    "admm": OpenADMM,
}


def make_method(settings: Settings, own: type[public.Method] | None = None) -> Method:
    """`own` is the user's class, if the job has one."""
    if settings.loss == "external":
        return PushedTracking(settings)
    kind = own or ON_THE_PUBLIC_CLASS.get(settings.method)
    return Hosted(settings, kind) if kind else METHODS[settings.method](settings)
