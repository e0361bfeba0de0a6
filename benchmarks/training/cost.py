"""What a large model costs a worker: bytes a step, memory over PyTorch's own, and the wait of a newcomer."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.peers.memory import peak_mib

_LINGER = 600.0  # seconds after which a worker ends by itself


def work(folder: Path, join: str, name: str, method: str, size: int, steps: int) -> None:
    """Without `join`, it is plain PyTorch. After `steps` it says so, and goes on until told to stop."""
    torch.set_num_threads(1)
    width = round((size / 2) ** 0.5)
    model = torch.nn.Sequential(torch.nn.Linear(width, width), torch.nn.ReLU(), torch.nn.Linear(width, width))
    if join:
        import daeron.torch

        options = {"join": join, "name": name, "secret_file": folder / "secret", "out": folder / "out"}
    began = time.monotonic()
    if join:
        optimizer = getattr(daeron.torch, method)(model.parameters(), lr=1e-3, **options)
    else:
        optimizer = getattr(torch.optim, method)(model.parameters(), lr=1e-3)
    taken, first_step = 0, None
    while time.monotonic() < began + _LINGER and not (folder / "stop").exists():
        batch = torch.randn(32, width)
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(batch), batch).backward()
        optimizer.step()
        taken += 1
        first_step = first_step or time.monotonic() - began
        if taken == steps:
            (folder / f"{name}.done").touch()
            if not join:
                break
        while taken == 1 and join and len(optimizer.members) < 4:
            time.sleep(0.01)
    if join:
        optimizer.close()
    figures = {"steps": taken, "first_step": first_step, "peak": peak_mib("self")}
    (folder / f"{name}.json").write_text(json.dumps(figures))


def measure(method: str, size: int, steps: int) -> dict[str, float]:
    """The bytes are all that a worker sent, with its uploads to newcomers and its parting change."""
    from benchmarks.training.job import coordinator_command
    from tests.support.processes import free_port, read_log, wait_until

    with tempfile.TemporaryDirectory() as place:
        folder, join, started = Path(place), f"127.0.0.1:{free_port()}", []

        def start(name: str, address: str = join, steps: int = steps) -> subprocess.Popen:
            words = map(str, (folder, address, name, method, size, steps))
            started.append(subprocess.Popen([sys.executable, "-m", __name__, *words]))
            return started[-1]

        def wait_for(*names: str) -> None:
            wait_until(lambda: all((folder / f"{name}.done").exists() for name in names), 2 * _LINGER)

        try:
            start("plain", "", 5).wait()
            started.append(subprocess.Popen(coordinator_command(folder, join), stderr=subprocess.DEVNULL))
            workers = [start(name) for name in "abcd"]
            wait_for(*"abcd")
            workers.pop().kill()
            workers.append(start("d-again", steps=5))
            wait_for("d-again")
            (folder / "stop").touch()
            for worker in workers:
                worker.wait()
        finally:
            for process in started:
                process.kill()
                process.wait()
        found = {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}
        sent = {name: read_log(folder / f"out/logs/{name}.jsonl", "exit")[-1]["sent_bytes"] for name in "abc"}
    plain = found.pop("plain")
    return {
        "MB a step": sum(sent.values()) / sum(found[name]["steps"] for name in sent) / 1e6,
        "MiB added": max(figures["peak"] for figures in found.values()) - plain["peak"],
        "seconds to a newcomer's first step": found["d-again"]["first_step"],
        "the same in plain PyTorch": plain["first_step"],
    }


if __name__ == "__main__":
    folder, join, name, method, size, steps = sys.argv[1:]
    work(Path(folder), join, name, method, int(size), int(steps))
