"""Six rovers find a moving source. Each measures only its own distance to it, and talks to those in range."""

import subprocess
import sys
import tempfile
import time

import numpy as np

import daeron

JOIN = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7000"
NAMES = [f"rover-{number}" for number in range(6)]
RANGE = 30.0


def patrol(number, now):
    angle = 2 * np.pi * number / len(NAMES) + now / 10
    return (17 + 3 * np.sin(now + 2 * number)) * np.array([np.cos(angle), np.sin(angle)])


with tempfile.TemporaryDirectory() as out:
    flags = ["--bind", JOIN, "--out", out, "--loss", "external"]
    coordinator = subprocess.Popen([sys.executable, "-m", "daeron", "coordinator", *flags])
    try:
        rovers = {name: daeron.Agent(JOIN, name=name, start=[0.0, 0.0]) for name in NAMES}
        began, noise = time.monotonic(), np.random.default_rng(0)
        while (now := time.monotonic() - began) < 8:
            if now > 4 and "rover-0" in rovers:
                rovers.pop("rover-0").close()  # its battery is flat
            source = 10 * np.array([np.cos(now / 2), np.sin(now) / 2])
            places = {name: patrol(number, now) for number, name in enumerate(NAMES)}
            for name, rover in rovers.items():
                rover.link(peer for peer in rovers if np.linalg.norm(places[peer] - places[name]) < RANGE)
                measured = np.linalg.norm(source - places[name]) + noise.normal(scale=0.1)
                offset = rover.x - places[name]
                miss = np.linalg.norm(offset) - measured
                rover.push(miss * offset / np.linalg.norm(offset), loss=miss**2 / 2)
            print(f"{now:.3f}", *source.round(3), *rovers["rover-1"].x.round(3))
            time.sleep(0.02)
        for rover in rovers.values():
            rover.close()
    finally:
        coordinator.terminate()
        coordinator.wait()
