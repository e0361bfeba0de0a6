"""Stochastic gradient descent. It is linear in the gradients, so each worker keeps its own momentum."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from daeron.torch.optimizer import Group, Moves, Optimizer
from daeron_node.errors import InputError


class SGD(Optimizer):
    """`torch.optim.SGD`, shared with all workers of the coordinator at `join`.

    The options are `secret_file`, `out`, `bind`, `advertise`, `insecure` and `wait`, as for `daeron.Agent`.
    """

    method = "SGD"
    switches = ("nesterov", "maximize")

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        join: str,
        name: str,
        **options: Any,
    ) -> None:
        if nesterov and (momentum <= 0 or dampening):
            raise InputError("nesterov needs a momentum, and no dampening")
        rates = {"lr": lr, "momentum": momentum, "dampening": dampening, "weight_decay": weight_decay}
        super().__init__(params, rates | {"nesterov": nesterov, "maximize": maximize}, join, name, **options)

    def _rates_of(self, group: Group) -> dict[str, Any]:
        return {key: group[key] for key in ("lr", "momentum", "dampening", "weight_decay")}

    def _moves(
        self,
        group: Group,
        rates: tuple[float, ...],
        parameters: list[torch.Tensor],
        grads: list[torch.Tensor],
    ) -> Moves:
        lr, momentum, dampening, weight_decay = rates
        if group["maximize"]:
            grads = list(torch._foreach_neg(grads))
        if weight_decay:
            grads = list(torch._foreach_add(grads, parameters, alpha=weight_decay))
        if not momentum:
            return Moves(grads, -lr)
        buffers = []
        for parameter, grad in zip(parameters, grads, strict=True):
            state = self.state[parameter]
            if (buffer := state.get("momentum_buffer")) is None:
                buffer = state["momentum_buffer"] = grad.clone()
            else:
                buffer.mul_(momentum).add_(grad, alpha=1 - dampening)
            buffers.append(buffer)
        return Moves(
            list(torch._foreach_add(grads, buffers, alpha=momentum)) if group["nesterov"] else buffers, -lr
        )
