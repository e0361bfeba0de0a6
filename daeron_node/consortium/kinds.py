"""The kinds of analysis that an analyst may ask for."""

from daeron_node.consortium.agreement import Agreement, Refusal
from daeron_node.consortium.analysis import Analysis
from daeron_node.consortium.describe import Describe
from daeron_node.consortium.fit import Fit
from daeron_node.consortium.messages import Order
from daeron_node.consortium.survival import Survival
from daeron_node.protocol.names import listed, quoted

KINDS: dict[str, type[Analysis]] = {"fit": Fit, "describe": Describe, "survival": Survival}


def make_analysis(agreement: Agreement, order: Order, site: str = "") -> Analysis:
    if order.kind not in KINDS:
        raise Refusal(f"the kinds of analysis are {listed(KINDS)}, and not {quoted(order.kind)}")
    return KINDS[order.kind](agreement, order, site)
