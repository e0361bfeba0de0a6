"""The optimisers on a simulated clock, judged by PyTorch's own."""

import copy

import numpy as np
import pytest

pytest.importorskip("torch")

import torch

from daeron import InputError
from daeron_node.training import lead
from daeron_node.training.squares import Squares
from tests.training.digits import Team, join, make_model, one_process, take_step
from tests.training.network import Network


def vector(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().clone()


def groups(model):
    model[0].bias.requires_grad_(False)
    return [{"params": model[0].parameters()}, {"params": model[2].parameters(), "weight_decay": 0.1}]


@pytest.mark.parametrize(
    "method, settings",
    [
        ("SGD", {}),
        ("SGD", {"momentum": 0.9, "dampening": 0.3}),
        ("SGD", {"momentum": 0.9, "nesterov": True, "maximize": True}),
        ("Adam", {"betas": (0.8, 0.99), "eps": 1e-4}),
        ("Adam", {"decoupled_weight_decay": True, "maximize": True, "eps": 1e-4}),
    ],
)
def test_alone_it_is_pytorchs_with_groups_a_scheduler_and_either_ones_state(method, settings):
    """The model is large enough for its changes to be sent in part."""
    torch.manual_seed(0)
    network, ours = Network(), make_model(400)
    theirs, start = copy.deepcopy(ours), vector(ours)
    optimizers = [
        join(network, method, groups(ours), "a", lr=0.01, **settings),
        getattr(torch.optim, method)(groups(theirs), lr=0.01, **settings),
    ]
    cycle = {"max_lr": 0.01, "total_steps": 21, "cycle_momentum": bool(settings)}
    schedulers = [torch.optim.lr_scheduler.OneCycleLR(optimizer, **cycle) for optimizer in optimizers]
    for step in range(20):
        for model, optimizer, scheduler in zip((ours, theirs), optimizers, schedulers, strict=True):
            torch.manual_seed(step)
            take_step(model, optimizer)
            scheduler.step()
        network.run(0.1)
        if step == 10:
            states = [copy.deepcopy(optimizer.state_dict()) for optimizer in optimizers]
            for optimizer, state in zip(optimizers, reversed(states), strict=True):
                optimizer.state.clear()
                optimizer.load_state_dict(state)
    assert (vector(theirs) - start).abs().max() > 1e-3
    assert torch.allclose(vector(ours), vector(theirs), atol=1e-5)
    optimizers[0].close()
    assert torch.allclose(vector(ours), vector(theirs), atol=1e-5) and optimizers[0].job_steps == 20


@pytest.mark.parametrize("method", ["SGD", "Adam"])
def test_on_digits_sorted_by_label_with_kills_every_worker_ends_within_3_points(method):
    team = Team(Network(), method)
    for part in (0, 2):
        team.train(400)
        team.kill(part)
        team.train(200)
        team.join(part)
        team.begin(part)
    team.train(800)
    assert team.worst_accuracy() >= one_process(method, team.steps) - 3


def pull(network, method, targets, periods, seconds, scales=None, rates=None, **settings):
    """Each worker draws one number towards its own target. Returns where they end."""
    points = [torch.nn.Parameter(torch.zeros(1)) for _ in targets]
    optimizers = [join(network, method, [point], f"w{at}", **settings) for at, point in enumerate(points)]

    def step(at):
        points[at].grad = (scales[at] if scales else 1) * (points[at].detach() - targets[at])
        if rates:
            optimizers[at].param_groups[0]["lr"] = rates[at]
        optimizers[at].step()
        network.at(network.now + periods[at], lambda: step(at))

    for at in range(len(points)):
        network.at(network.now + periods[at], lambda at=at: step(at))
    network.run(seconds)
    return np.array([point.item() for point in points])


def test_a_slow_worker_with_a_scheduler_that_is_behind_weighs_as_much_as_a_fast_one():
    ends = pull(Network(), "SGD", [0, 1], [0.01, 0.05], 6, rates=[0.03, 0.3])
    assert ends == pytest.approx(0.5, abs=0.03)


def test_adam_has_one_scale_and_without_it_minimises_something_else(monkeypatch):
    def ends():
        return pull(Network(), "Adam", [0, 1], [0.01, 0.01], 3, scales=[1, 9], lr=0.02, betas=(0.5, 0.95))

    assert ends() == pytest.approx(0.9, abs=0.02)
    monkeypatch.setattr(Squares, "hear", lambda *_: None)
    assert ends() != pytest.approx(0.9, abs=0.05)


def test_a_delay_of_many_steps_needs_no_lower_learning_rate_and_without_the_lead_it_would(monkeypatch):
    def ends():
        return pull(Network(delay=0.025), "SGD", [0, 2], [0.002, 0.002], 1, lr=0.2)

    assert ends() == pytest.approx(1, abs=0.02)
    monkeypatch.setattr(lead, "_GAIN", 0)
    assert np.abs(ends() - 1).max() > 1


def test_a_newcomer_takes_the_jobs_model_whatever_it_loads_but_a_first_worker_starts_from_it():
    network, first, second, stored = Network(), make_model(), make_model(), make_model()
    optimizer = join(network, "Adam", first.parameters(), "a", lr=1e-4)
    first.load_state_dict(stored.state_dict())
    take_step(first, optimizer)
    assert 0 < (vector(first) - vector(stored)).abs().max() < 2e-4

    optimizer = join(network, "Adam", second.parameters(), "b", lr=1e-4)
    assert torch.allclose(vector(second), vector(first), atol=1e-6)
    assert optimizer.state[second[2].bias]["exp_avg_sq"].min() > 0
    second.load_state_dict(make_model().state_dict())
    take_step(second, optimizer)
    assert torch.allclose(vector(second), vector(first), atol=1e-6)


@pytest.mark.parametrize("method", ["SGD", "Adam"])
def test_bad_input_raises_in_the_caller_and_changes_nothing(method):
    network, model = Network(), make_model()
    optimizer = join(network, method, model.parameters(), "a", lr=0.01)
    take_step(model, optimizer)
    before, state = vector(model), copy.deepcopy(optimizer.state_dict()["state"])
    for value in (np.nan, np.inf):
        model[2].weight.grad[3, 3] = value
        with pytest.raises(InputError, match="gradient of parameter 2 has a NaN"):
            optimizer.step()
    model[2].weight.grad.data = torch.zeros(3)
    with pytest.raises(InputError, match=r"gradient of parameter 2 has the shape \(3,\)"):
        optimizer.step()
    optimizer.zero_grad()
    with pytest.raises(InputError, match="loss must be one number"):
        optimizer.step(loss=torch.zeros(3))
    with pytest.raises(InputError, match="parameters are fixed"):
        optimizer.add_param_group({"params": [torch.nn.Parameter(torch.zeros(1))]})
    optimizer.param_groups[0]["lr"] = np.nan
    with pytest.raises(InputError, match="lr must be at least 0"):
        optimizer.step()
    assert torch.equal(vector(model), before) and optimizer.job_steps == 1
    torch.testing.assert_close(optimizer.state_dict()["state"], state)

    optimizer.param_groups[0]["lr"] = 1e36
    with pytest.raises(InputError, match="overflowed"):
        take_step(model, optimizer)
    assert torch.equal(vector(model), before)
    with pytest.raises(InputError, match="a parameter has a NaN"):
        join(network, method, [torch.nn.Parameter(torch.tensor([np.nan]))], "b")
    with pytest.raises(InputError, match="may have 1 to 134,217,728"):
        join(network, method, [torch.nn.Parameter(torch.zeros(1).expand(2**27 + 1))], "b")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_types_layouts_and_sparse_gradients(dtype):
    """The total is float32, so steps that bfloat16 would round away add up."""
    table = torch.nn.Embedding(3, 2, sparse=True, _weight=torch.ones(3, 2, dtype=dtype))
    turned = torch.nn.Parameter(torch.ones(2, 3, dtype=dtype).T)
    optimizer = join(Network(), "SGD", [table.weight, turned], "a", lr=2**-10)

    def closure():
        optimizer.zero_grad()
        loss = table(torch.tensor([1])).sum() + turned[2, 0]
        loss.backward()
        return loss

    losses = [optimizer.step(closure) for _ in range(64)]
    assert losses[0] == 3 > losses[-1]
    assert table.weight.tolist() == [[1, 1], [0.9375, 0.9375], [1, 1]]
    assert turned.tolist() == [[1, 1], [1, 1], [0.9375, 1]]
