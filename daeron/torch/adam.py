"""Adam, with the mean squared gradients of all workers, so that each parameter has one scale everywhere."""

from typing import Any

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from daeron.torch.layout import copy
from daeron.torch.optimizer import Group, Moves, Optimizer
from daeron_node.errors import InputError
from daeron_node.training.messages import Singles
from daeron_node.training.squares import from_halves

_POOLED_EVERY = 8  # steps, and more often at first


class Adam(Optimizer):
    """`torch.optim.Adam`, shared with all workers of the coordinator at `join`.

    `decoupled_weight_decay=True` makes it AdamW. The options are `secret_file`, `out`, `bind`, `advertise`,
    `insecure` and `wait`, as for `daeron.Agent`.
    """

    method = "Adam"
    switches = ("maximize", "decoupled_weight_decay", "amsgrad")
    has_squares = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
        join: str,
        name: str,
        **options: Any,
    ) -> None:
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        switches = {
            "amsgrad": amsgrad,
            "maximize": maximize,
            "decoupled_weight_decay": decoupled_weight_decay,
        }
        self._others_squares: dict[torch.Tensor, torch.Tensor] = {}  # their sum
        self._pooled_workers = 1
        self._unpooled_steps = 0
        super().__init__(params, rates | switches, join, name, **options)

    def _rates_of(self, group: Group) -> dict[str, Any]:
        if group["amsgrad"]:
            raise InputError("amsgrad is not offered: each worker's maximum would give it a scale of its own")
        beta1, beta2 = group["betas"]
        return {"lr": group["lr"], "beta1": beta1, "beta2": beta2} | {
            key: group[key] for key in ("eps", "weight_decay")
        }

    def _state_of(self, parameter: torch.Tensor) -> dict[str, torch.Tensor]:
        state: dict[str, torch.Tensor] = self.state[parameter]
        if not state:
            state["step"] = torch.zeros((), device="cpu")
            state["exp_avg"] = torch.zeros_like(parameter)
            state["exp_avg_sq"] = torch.zeros_like(parameter)
        return state

    def _moves(
        self,
        group: Group,
        rates: tuple[float, ...],
        parameters: list[torch.Tensor],
        grads: list[torch.Tensor],
    ) -> Moves:
        lr, beta1, beta2, eps, weight_decay = rates
        if group["maximize"]:
            grads = list(torch._foreach_neg(grads))
        if weight_decay and not group["decoupled_weight_decay"]:
            grads = list(torch._foreach_add(grads, parameters, alpha=weight_decay))
        states = list(map(self._state_of, parameters))
        means, squares, counters = (
            [state[key] for state in states] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        torch._foreach_add_(counters, 1)
        counts = [counter.item() for counter in counters]
        torch._foreach_lerp_(means, grads, 1 - beta1)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, grads, grads, 1 - beta2)

        scales = torch._foreach_div(squares, [self._pooled_workers * (1 - beta2**count) for count in counts])
        if self._pooled_workers > 1:
            others = [self._others_squares[parameter] for parameter in parameters]
            torch._foreach_add_(scales, others, alpha=1 / self._pooled_workers)
        torch._foreach_sqrt_(scales)
        torch._foreach_add_(scales, eps)
        torch._foreach_mul_(scales, [1 - beta1**count for count in counts])
        directions = torch._foreach_div(means, scales)
        if weight_decay and group["decoupled_weight_decay"]:
            torch._foreach_add_(directions, parameters, alpha=weight_decay)
        return Moves(list(directions), -lr)

    def _after_step(self) -> None:
        self._unpooled_steps += 1
        if self._unpooled_steps >= min(_POOLED_EVERY, self._worker.squares.steps / 4):
            own = self._own_squares()
            if not np.isfinite(own.max()):
                self._refuse_overflow()
            self._worker.pool_squares(own, self._unpooled_steps)
            self._unpooled_steps = 0
            self._take_squares()

    def _own_squares(self) -> Singles:
        """Corrected for their start at 0."""
        rates = self._worker.common_rates or self._own_rates()
        squares = []
        for group, (_, _, beta2, _, _) in zip(self.param_groups, rates, strict=True):
            for parameter in group["params"]:
                if state := self.state.get(parameter):
                    squares.append(state["exp_avg_sq"].float() / (1 - beta2 ** state["step"].item()))
                else:
                    squares.append(torch.zeros((), device="cpu"))
        return self._layout.gather(squares)

    def _take_squares(self) -> None:
        pooled = self._worker.squares
        self._pooled_workers = len(pooled.rows) + 1
        if pooled.rows:
            if not self._others_squares:
                self._others_squares = dict(zip(self._layout.parameters, self._layout.zeros(), strict=True))
            copy(self._layout.parts(pooled.sum), list(self._others_squares.values()))

    @torch.no_grad()
    def _take_model(self) -> None:
        """A newcomer begins with the job's squares, or its first steps would shake a trained model."""
        super()._take_model()
        if self.state or not (steps := self._worker.job_steps):
            return
        squares = self._layout.parts(from_halves(self._worker.spread.squares))
        by_parameter = dict(zip(self._layout.parameters, squares, strict=True))
        for group in self.param_groups:
            for parameter in group["params"]:
                if by_parameter[parameter].any():  # a frozen one has had no steps
                    state = self._state_of(parameter)
                    state["step"].fill_(steps)
                    state["exp_avg_sq"].copy_(by_parameter[parameter] * (1 - group["betas"][1] ** steps))
