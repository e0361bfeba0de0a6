"""A whole paper's tables and figures from four hospitals, none of which shares or edits its file.

    pip install '.[consortium,report]'
    python examples/whole_paper.py

Each hospital runs one command, `daeron site`, and the statistician asks for all the rest. Here they are
processes on one machine, and the patients are made up. Everything is written to the folder whole-paper.
"""

import contextlib
import csv
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np

FOLDER = Path("whole-paper")
HOSPITALS = {"north": 900, "south": 400, "east": 150, "west": 650}
COLUMNS = """
[columns]
age = { range = [18, 100] }
sex = { levels = ["F", "M"] }
stage = { levels = ["I", "II", "III"] }
arm = { levels = ["placebo", "drug"] }
crp = { range = [0, 500] }
months = { range = [0, 60] }
died = { levels = [0, 1] }
admissions = { range = [0, 100] }

[rules]
by-site = true
"""
SURVIVAL = "Surv(months, died) ~ arm"
ADJUSTED = f"{SURVIVAL} + ns(age, 3) + sex + stage + log2(crp)"
ANALYSES = {
    "baseline": ["describe", "--by", "arm", "--columns", "age,sex,stage,crp"],
    "survival": ["survival", "--formula", SURVIVAL],
    "crude": ["fit", "--formula", SURVIVAL, "--by-site"],
    "adjusted": ["fit", "--formula", ADJUSTED],
    "interaction": ["fit", "--formula", f"{ADJUSTED} + arm:sex"],
    "elderly": ["fit", "--formula", f"{SURVIVAL} + I(age / 10) + stage", "--where", "age >= 70"],
    "admissions": ["fit", "--formula", "admissions ~ arm + stage + offset(log(months))", "--loss", "negbin"],
}


def make_patients(name, rows, seed):
    rng = np.random.default_rng(seed)
    age = rng.normal(58 + 3 * seed, 12, rows).clip(25, 92).round()
    is_male, is_treated = rng.random((2, rows)) < 0.5
    stage, crp = (
        rng.choice(3, rows, p=[0.45, 0.35, 0.2]),
        rng.lognormal(1.8, 0.9, rows).round(1).clip(0.1, 400),
    )
    score = ((age - 50) / 32) ** 2 + 0.2 * is_male + 0.45 * stage + 0.15 * np.log2(crp) - 0.4 * is_treated
    death, end = rng.exponential(170 / np.exp(score + 0.1 * seed)), rng.uniform(12, 60, rows)
    months = np.minimum(death, end).round(1).clip(0.1)
    rates = np.exp(-2.8 + 0.3 * stage - 0.25 * is_treated) * rng.gamma(2, 1 / 2, rows)
    columns = {
        "patient": [f"{name}-{row}" for row in range(rows)],
        "age": age,
        "sex": np.where(is_male, "M", "F"),
        "stage": np.array(["I", "II", "III"])[stage],
        "arm": np.where(is_treated, "drug", "placebo"),
        "crp": np.where(rng.random(rows) < 0.03, "NA", crp.astype(str)),
        "months": months,
        "died": 1 * (death < end),
        "admissions": rng.poisson(months * rates),
    }
    with open(FOLDER / f"{name}.csv", "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])


def command(who, *words):
    print(f"\n{who}$ daeron {shlex.join(words)}", flush=True)
    return [sys.executable, "-m", "daeron", *words]


def agree():
    """Each party makes a key, and all get the same file."""

    def line(name, key_of):
        making = [sys.executable, "-m", "daeron", "key", f"{key_of}.key"]
        public = subprocess.run(making, cwd=FOLDER, check=True, capture_output=True, text=True).stdout
        return f'{name} = "{public.strip()}"\n'

    sites = "".join(line(name, name) for name in HOSPITALS)
    parties = (
        f"{line('coordinator', 'hub')}\n[sites]\n{sites}\n[analysts]\n{line('statistician', 'statistician')}"
    )
    (FOLDER / "consortium.toml").write_text(parties + COLUMNS)


def main():
    if FOLDER.exists():
        sys.exit(f"{FOLDER} exists; remove it first")
    FOLDER.mkdir()
    for seed, (name, rows) in enumerate(HOSPITALS.items()):
        make_patients(name, rows, seed)
    agree()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        hub = f"127.0.0.1:{probe.getsockname()[1]}"

    def party(name):
        return "--consortium", "consortium.toml", "--key", f"{name}.key"

    def statistician(*words):
        subprocess.run(command("statistician", *words), cwd=FOLDER, check=True)

    with contextlib.ExitStack() as running:

        def start(name, *words):
            log = running.enter_context(open(FOLDER / f"{name}.log", "w"))
            words = command(name, *words, *party(name), "--out", name)
            running.callback(running.enter_context(subprocess.Popen(words, cwd=FOLDER, stderr=log)).terminate)

        start("hub", "coordinator", "--bind", hub)
        for name in HOSPITALS:
            start(name, "site", "--join", hub, "--data", f"{name}.csv")
        for name, words in ANALYSES.items():
            statistician(
                "ask", *words, "--out", name, "--join", hub, *party("statistician"), "--seconds", "60"
            )

    statistician("compare", "adjusted", "interaction", "--csv", "interaction/test.csv")
    for name in ("survival", "crude", "adjusted"):
        statistician("report", name, "--csv", f"{name}/tables", "--png", f"{name}/figures")


if __name__ == "__main__":
    main()
