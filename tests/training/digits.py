"""A small network on scikit-learn's digits, trained by one process or by workers on a simulated clock."""

from functools import cache, partial
from unittest import mock

import numpy as np
import torch
from sklearn.datasets import load_digits

import daeron.torch
from tests.training.network import SimulatedSession

BATCH = 32
SETTINGS = {"SGD": {"lr": 0.05, "momentum": 0.9}, "Adam": {"lr": 0.003}}
STEP_SECONDS = 0.001

torch.set_num_threads(1)


@cache
def split():
    """The training rows, sorted by label, and the test rows."""
    pixels, labels = load_digits(return_X_y=True)
    test, train = np.split(np.random.default_rng(0).permutation(len(labels)), [450])
    train = train[np.argsort(labels[train], kind="stable")]
    pixels, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels)
    return (pixels[train], labels[train]), (pixels[test], labels[test])


def make_model(width=128):
    return torch.nn.Sequential(torch.nn.Linear(64, width), torch.nn.ReLU(), torch.nn.Linear(width, 10))


def accuracy(model):
    pixels, labels = split()[1]
    with torch.no_grad():
        return 100 * (model(pixels).argmax(1) == labels).float().mean().item()


def take_step(model, optimizer, part=0, parts=1):
    pixels, labels = split()[0]
    rows = torch.randint(part * len(labels) // parts, (part + 1) * len(labels) // parts, (BATCH,))
    optimizer.zero_grad()
    torch.nn.functional.cross_entropy(model(pixels[rows]), labels[rows]).backward()
    optimizer.step()


def one_process(method, steps):
    torch.manual_seed(0)
    model = make_model()
    optimizer = getattr(torch.optim, method)(model.parameters(), **SETTINGS[method])
    for _ in range(steps):
        take_step(model, optimizer)
    return accuracy(model)


def join(network, method, parameters, name, **settings):
    def session(_, name, terms, start):
        return SimulatedSession(network, name, terms, start)

    with mock.patch("daeron.torch.optimizer.Session", session):
        return getattr(daeron.torch, method)(parameters, join="", name=name, **settings)


class Team:
    """Four workers, each with a quarter of the sorted rows."""

    def __init__(self, network, method, slowness=(1, 1, 1, 1), make_model=make_model, **settings):
        torch.manual_seed(network.chance.getrandbits(32))
        self.network, self.method, self.slowness, self.make_model = network, method, slowness, make_model
        self.settings = SETTINGS[method] | settings
        self.models, self.optimizers, self.steps = {}, {}, 0
        for part in range(4):
            self.join(part)
        for part in range(4):
            self.begin(part)

    def join(self, part):
        model = self.models[part] = self.make_model()
        self.optimizers[part] = join(
            self.network, self.method, model.parameters(), f"w{part}", **self.settings
        )

    def begin(self, part):
        self.network.at(self.network.now, partial(self.step, part, self.optimizers[part]))

    def kill(self, part):
        self.network.kill(f"w{part}")
        del self.optimizers[part], self.models[part]

    def step(self, part, optimizer):
        if self.optimizers.get(part) is optimizer:
            take_step(self.models[part], optimizer, part, 4)
            self.steps += 1
            seconds = STEP_SECONDS * self.slowness[part] * self.network.chance.uniform(0.7, 1.3)
            self.network.at(self.network.now + seconds, partial(self.step, part, optimizer))

    def train(self, steps):
        end = self.steps + steps
        assert self.network.run(until=lambda: self.steps >= end)

    def worst_accuracy(self):
        return min(map(accuracy, self.models.values()))
