"""From the last snapshot of a fit to its model, and to the reasons to doubt it."""

from daeron.api.messages import notify
from daeron_node.errors import DaeronError
from daeron_node.protocol.names import listed
from daeron_node.protocol.settings import Settings, missing_from
from daeron_node.protocol.state import Snapshot
from daeron_node.records.model import Model
from daeron_node.records.remarks import replica_text, warnings_in
from daeron_node.records.result import PARTIAL, PROVISIONAL, cautions, to_model

TIME_WAS_UP, INTERRUPTED = "the time was up", "it was interrupted"


def conclude(settings: Settings, snapshot: Snapshot | None, cut_short: str = "") -> tuple[Model, list[str]]:
    """`cut_short` says why the fit did not come to its own end."""
    if snapshot is None or snapshot.incumbent.loss is None:
        raise DaeronError("the time was up before there was a model")
    incumbent = snapshot.incumbent._replace(verdict="") if cut_short else snapshot.incumbent
    doubts = cautions(settings, snapshot)
    if incumbent.verdict == "separable":
        doubts.append(
            "the classes are separable, so the data doesn't settle the coefficients; "
            "add a penalty, such as l2=0.001, for a definite model"
        )
    elif incumbent.verdict == PROVISIONAL:
        doubts.append("the model is provisional: it rests on rough summaries of nodes that have gone")
    elif incumbent.verdict not in ("converged", PARTIAL):
        limit = settings.max_rounds
        reason = cut_short or "it gave up" + f" at max_rounds={limit}" * (0 < limit <= snapshot.round)
        gap = "unknown" if incumbent.gap is None else f"{incumbent.gap:.1e}"
        doubts.append(
            f"the fit has not converged: {reason}. This is the best model so far, and its estimated gap "
            f"is {gap}" + ("" if settings.tol is None else f" (aim {settings.tol:g})")
        )
    if missing := missing_from(snapshot.covered, settings):
        doubts.append(f"the model lacks {listed(missing, 12)}, which require names")
    model = to_model(settings, snapshot._replace(incumbent=incumbent))
    for warning in warnings_in(model.details):
        notify(f"warning: {warning}")
    for name, holder in model.details["replicas"].items():
        notify(replica_text(name, holder))
    return model, doubts
