"""One worker of any contender, on a quarter of the digits. It imports only what its contender needs.

It appends `pid time steps accuracy` to its file as it goes, and ends when the folder has a file named stop.
"""

import argparse
import os
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

WORKERS = 4
BATCH = 32
SETTINGS = {"SGD": {"lr": 0.02, "momentum": 0.9}, "Adam": {"lr": 0.002}}
_LOOK_EVERY = 0.05  # seconds
_SAVE_EVERY = 20  # steps, under torchrun


def make_model() -> torch.nn.Module:
    return torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))


class Digits:
    def __init__(self, folder: Path, part: int = 0, parts: int = 1) -> None:
        arrays = {key: torch.from_numpy(value) for key, value in np.load(folder / "digits.npz").items()}
        self.pixels, self.labels = (arrays[key].chunk(parts)[part] for key in ("pixels", "labels"))
        self.test_pixels, self.test_labels = arrays["test_pixels"], arrays["test_labels"]

    def loss(self, model: torch.nn.Module) -> torch.Tensor:
        rows = torch.randint(len(self.labels), (BATCH,))
        return torch.nn.functional.cross_entropy(model(self.pixels[rows]), self.labels[rows])

    @torch.no_grad()
    def accuracy(self, model: torch.nn.Module) -> float:
        return 100 * (model(self.test_pixels).argmax(1) == self.test_labels).float().mean().item()


def with_daeron(model, options):
    import daeron.torch
    from daeron_node.runtime.faults import Faults

    optimizer = getattr(daeron.torch, options.method)(
        model.parameters(),
        **SETTINGS[options.method],
        join=options.join,
        name=f"worker-{options.rank}",
        secret_file=options.folder / "secret",
        faults=Faults(delay=options.delay),
    )
    return model, optimizer, lambda steps: None


def with_ddp(model, options):
    optimizer = getattr(torch.optim, options.method)(model.parameters(), **SETTINGS[options.method])
    saved = options.folder / "checkpoint.pt"
    if saved.exists():
        state = torch.load(saved)
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
    # The agent's store outlives a restart, and still has the last workers' addresses.
    store = dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    store = dist.PrefixStore(os.environ["TORCHELASTIC_RESTART_COUNT"], store)
    dist.init_process_group("gloo", store=store, rank=options.rank, world_size=WORKERS)

    def save(steps: int) -> None:
        if options.rank == 0 and steps % _SAVE_EVERY == 0:
            torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, f"{saved}.new")
            os.replace(f"{saved}.new", saved)

    return torch.nn.parallel.DistributedDataParallel(model), optimizer, save


def with_torchft(model, options):
    import torchft

    optimizer = getattr(torch.optim, options.method)(model.parameters(), **SETTINGS[options.method])

    def load(state) -> None:
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])

    options.store = store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    manager = torchft.Manager(
        pg=torchft.ProcessGroupGloo(timeout=timedelta(seconds=2)),
        load_state_dict=load,
        state_dict=lambda: {"model": model.state_dict(), "optimizer": optimizer.state_dict()},
        min_replica_size=1,
        rank=0,
        world_size=1,
        store_addr="127.0.0.1",
        store_port=store.port,
        lighthouse_addr=f"http://{options.join}",
        replica_id=f"worker-{options.rank}",
        hostname="127.0.0.1",
        timeout=timedelta(seconds=5),
    )
    wrapped = torchft.DistributedDataParallel(manager, model)
    return wrapped, torchft.Optimizer(manager, optimizer), lambda steps: None


CONTENDERS = {"daeron": with_daeron, "ddp": with_ddp, "torchft": with_torchft}


def wait_for_the_others(options) -> None:
    """So that no contender's clock runs while its workers import PyTorch."""
    (options.folder / f"ready-{options.rank}").touch()
    while len(list(options.folder.glob("ready-*"))) < WORKERS:
        time.sleep(0.002)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contender", choices=CONTENDERS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="SGD", choices=SETTINGS)
    parser.add_argument("--join", default="")
    parser.add_argument("--rank", type=int, default=int(os.environ.get("RANK", 0)))
    parser.add_argument(
        "--delay", type=float, default=0.0, help="seconds added to each message or all-reduce"
    )
    parser.add_argument("--slow", type=float, default=0.0, help="seconds added to each step of worker 0")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)
    model, digits = make_model(), Digits(options.folder, options.rank, WORKERS)
    torch.manual_seed(os.getpid())
    trained, optimizer, after_step = CONTENDERS[options.contender](model, options)
    pause = options.slow * (options.rank == 0) + options.delay * (options.contender != "daeron")
    wait_for_the_others(options)
    steps, look_at, is_over = 0, 0.0, False
    with open(options.folder / f"worker-{options.rank}.txt", "a", buffering=1) as log:
        while not is_over:
            optimizer.zero_grad()
            digits.loss(trained).backward()
            optimizer.step()
            steps += 1
            after_step(steps)
            if (now := time.monotonic()) >= look_at:
                look_at, is_over = now + _LOOK_EVERY, (options.folder / "stop").exists()
                print(os.getpid(), now, steps, digits.accuracy(model), file=log)
            if pause:
                time.sleep(pause)


if __name__ == "__main__":
    main()
