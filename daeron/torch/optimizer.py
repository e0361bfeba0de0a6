"""What SGD and Adam have in common: a step's move goes to the table, and the parameters come from it."""

import inspect
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from daeron.torch.layout import Layout, copy
from daeron.torch.session import Session
from daeron_node.errors import InputError
from daeron_node.limits import MAX_MAGNITUDE
from daeron_node.training.messages import Rates, Singles
from daeron_node.training.replica import is_finite
from daeron_node.training.worker import Terms

Group = dict[str, Any]

# Their wrappers import PyTorch's compiler, which would keep a restarted worker away for a second or two.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_zero_grad = inspect.unwrap(torch.optim.Optimizer.zero_grad)


class Moves(NamedTuple):
    """Each parameter of a group is to move by `factor` times its direction."""

    directions: list[torch.Tensor]
    factor: float


class Optimizer(torch.optim.Optimizer, ABC):
    method: str
    switches: tuple[str, ...]  # a group's settings that all workers must give alike
    has_squares = False

    def __init__(self, params: ParamsT, defaults: Group, join: str, name: str, **options: Any) -> None:
        super().__init__(params, defaults)
        rate_counts = tuple(map(len, self._own_rates()))
        self._layout = Layout([group["params"] for group in self.param_groups])
        self._move = np.zeros(self._layout.size, np.float32)
        self._move_parts = dict(zip(self._layout.parameters, self._layout.parts(self._move), strict=True))
        self._own_steps = 0
        terms = Terms(self._description(), self.has_squares, rate_counts)
        self._session = Session(join, name, terms, self._parameter_vector(), **options)
        self._worker = self._session.worker
        self._point_parts = self._layout.parts(self._worker.point)
        self._finalizer = weakref.finalize(self, self._session.close)
        if self._worker.has_model:  # or else the job waits for more workers
            self._take_model()
        self._first_anchor = self._worker.anchor
        self._created_with: Singles | None = self._parameter_vector()

    # What a method defines

    @abstractmethod
    def _rates_of(self, group: Group) -> dict[str, Any]:
        """The group's settings that a scheduler may change, by name. The learning rate is the first."""

    @abstractmethod
    def _moves(
        self,
        group: Group,
        rates: tuple[float, ...],
        parameters: list[torch.Tensor],
        grads: list[torch.Tensor],
    ) -> Moves:
        """Advances the state of these parameters, and leaves them and their gradients as they are."""

    def _after_step(self) -> None:
        pass

    # The user's calls

    @property
    def job_steps(self) -> int:
        """The steps that all workers together have put into the model, also before this one started."""
        return self._worker.job_steps

    @property
    def members(self) -> list[str]:
        """The names of the workers that this one hears from, and its own."""
        return self._session.members()

    def step(self, closure: Callable[[], Any] | None = None, *, loss: Any = None) -> Any:
        """As in PyTorch. `loss`, or the closure's, goes to the job's status and logs.

        Raises InputError, and changes nothing, if a gradient is not finite or has another shape.
        """
        self._session.check()
        has_moved = self._created_with is not None and self._begin()
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        elif has_moved:  # the gradients are those of another model
            return loss
        own_rates = self._own_rates()
        reported = None if loss is None else _loss_value(loss, strict=closure is None)
        with torch.no_grad():
            self._find_move(self._worker.common_rates or own_rates, self._checked_gradients())
            self._own_steps += 1
            self._after_step()
        self._worker.step(self._move, self._own_steps, own_rates, self._session.clock())
        self._session.after_step(reported)
        self._worker.renew_point()
        copy(self._point_parts, self._layout.parameters)
        return loss

    def close(self) -> None:
        """Sends what is still unsent, sets the parameters to the job's, and leaves."""
        try:
            if self._session.is_running and self._worker.has_model:
                self._session.hand_in()
                self._take_model()
        finally:
            self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def add_param_group(self, param_group: Group) -> None:
        if hasattr(self, "_layout"):
            raise InputError("a job's parameters are fixed; list all groups at first, frozen ones too")
        _add_param_group(self, param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        _zero_grad(self, set_to_none)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"steps": self._own_steps}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Also takes that of PyTorch's optimiser of the same name."""
        for group, loaded in zip(self.param_groups, state_dict["param_groups"], strict=False):
            if different := [key for key in self.switches if bool(loaded.get(key)) != bool(group[key])]:
                raise InputError(f"the loaded state has another value of {different[0]} than this optimiser")
        numbers = (number for group in state_dict["param_groups"] for number in group["params"])
        for place, (number, parameter) in enumerate(zip(numbers, self._layout.parameters, strict=False)):
            for key, value in state_dict["state"].get(number, {}).items():
                if key != "step" and value is not None and value.shape != parameter.shape:
                    raise InputError(f"the loaded {key} of parameter {place} has another shape than it")
        super().load_state_dict(state_dict)
        self._own_steps = int(state_dict.get("steps", 0))

    # A step

    def _begin(self) -> bool:
        """Before the first step. Returns whether the parameters had to change."""
        given = self._parameter_vector()
        self._session.wait_for_model()
        was_loaded = bool((given != self._created_with).any())
        if was_loaded:
            self._worker.start_anew(given)
        self._created_with = None
        self._take_model()
        # A running job has only moved on a little since the optimiser was made.
        is_same_job = self._worker.anchor == self._first_anchor and not was_loaded
        return not is_same_job and bool((given != self._parameter_vector()).any())

    def _checked_gradients(self) -> dict[torch.Tensor, torch.Tensor]:
        gradients = {}
        for number, (parameter, part) in enumerate(self._move_parts.items()):
            for what, tensor in (("parameter", parameter), ("the gradient of parameter", parameter.grad)):
                if tensor is not None and tensor.shape != part.shape:
                    shapes = f"{tuple(tensor.shape)}, where the job's is {tuple(part.shape)}"
                    raise InputError(f"{what} {number} has the shape {shapes}")
            if (grad := parameter.grad) is not None:
                gradients[parameter] = grad.to_dense() if grad.is_sparse else grad
        # Every sum is begun before any is waited for. A NaN or an infinity leaves none of them finite.
        sums = [grad.sum(dtype=torch.float32) for grad in gradients.values()]
        for parameter, total in zip(gradients, sums, strict=True):
            if not math.isfinite(total.item()):
                number = list(map(id, self._move_parts)).index(id(parameter))
                raise InputError(f"the gradient of parameter {number} has a NaN or an infinity")
        return gradients

    def _find_move(self, rates: Rates, gradients: dict[torch.Tensor, torch.Tensor]) -> None:
        if len(gradients) < len(self._move_parts):
            self._move.fill(0)
        for group, group_rates in zip(self.param_groups, rates, strict=True):
            if parameters := [parameter for parameter in group["params"] if parameter in gradients]:
                grads = [gradients[parameter] for parameter in parameters]
                directions, factor = self._moves(group, group_rates, parameters, grads)
                parts = [self._move_parts[parameter] for parameter in parameters]
                copy(directions, parts)
                torch._foreach_mul_(parts, factor)
        if not is_finite(self._move):
            self._refuse_overflow()

    def _refuse_overflow(self) -> NoReturn:
        self.state.clear()
        raise InputError("the step overflowed; it was not taken, and this optimiser's momentum was cleared")

    # The model

    def _take_model(self) -> None:
        self._worker.take_model(self._session.clock())
        copy(self._point_parts, self._layout.parameters)

    def _parameter_vector(self) -> Singles:
        vector = self._layout.gather(self._layout.parameters)
        if not is_finite(vector):
            raise InputError("a parameter has a NaN or an infinity")
        return vector

    def _own_rates(self) -> Rates:
        found = []
        for group in self.param_groups:
            rates = {key: float(value) for key, value in self._rates_of(group).items()}
            for key, value in rates.items():
                limit = 1 if key.startswith("beta") else math.inf
                if not 0 <= value < limit:
                    raise InputError(f"{key} must be at least 0 and below {limit}, and it is {value}")
            found.append(tuple(rates.values()))
        return tuple(found)

    def _description(self) -> str:
        switched_on = [
            key if all(values) else f"{key} in groups {[at for at, value in enumerate(values) if value]}"
            for key in self.switches
            if any(values := [group[key] for group in self.param_groups])
        ]
        return ", ".join([f"torch {self.method} on {self._layout.description()}", *switched_on])[:1000]


def _loss_value(loss: Any, strict: bool) -> float | None:
    """A closure may return anything, as in PyTorch."""
    try:
        value = float(loss.detach() if isinstance(loss, torch.Tensor) else loss)
    except (TypeError, ValueError, RuntimeError):
        value = math.nan
    if abs(value) <= MAX_MAGNITUDE:
        return value
    if strict:
        raise InputError("the loss must be one number, and neither a NaN nor an infinity")
    return None
