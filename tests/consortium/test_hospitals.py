"""The page docs/consortium.md as written, on six machines with one open port, and nine more analyses."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import daeron
from tests.consortium.studies import FEATURES, SIZES, design, errors_off, glm, hospitals, sm
from tests.network.hosts import Lan, need_namespaces
from tests.support.processes import read_log

PAGE = (Path(__file__).parents[2] / "docs" / "consortium.md").read_text()
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
FRAMES = hospitals()
FRAMES["south"].loc[:5, "age"] = -99
POOLED = pd.concat(FRAMES.values(), ignore_index=True).query("age > 0")
FAMILIES = sm.families
MORE = [
    ({"target": "died", "loss": "logistic"}, {"family": FAMILIES.Binomial()}),
    (
        {"target": "died", "loss": "logistic", "errors": "robust"},
        {"family": FAMILIES.Binomial(), "cov_type": "HC0"},
    ),
    ({"target": "cost", "loss": "squared"}, {"family": FAMILIES.Gaussian()}),
    (
        {"target": "cost", "loss": "squared", "errors": "robust"},
        {"family": FAMILIES.Gaussian(), "cov_type": "HC0"},
    ),
    (
        {"target": "cost", "loss": "squared", "weights": "years"},
        {"family": FAMILIES.Gaussian(), "var_weights": POOLED.years, "cov_type": "HC0"},
    ),
    ({"target": "cost", "loss": "gamma"}, {"family": FAMILIES.Gamma(FAMILIES.links.Log())}),
    (
        {"target": "visits", "loss": "poisson", "exposure": "years"},
        {"family": FAMILIES.Poisson(), "exposure": POOLED.years},
    ),
    (
        {"target": "died", "loss": "logistic", "weights": "visits"},
        {"family": FAMILIES.Binomial(), "freq_weights": POOLED.visits},
    ),
    ({"target": "outcome", "loss": "multinomial"}, None),
]
SCRIPT = f"""
import daeron
study = daeron.Consortium("hub:7000", "consortium.toml", key="statistics.key")
for at, settings in enumerate({[settings for settings, _ in MORE]}):
    study.fit(columns={FEATURES}, seconds=50, **settings).save(f"{{at}}.json")
"""


@pytest.fixture
def lan(tmp_path):
    need_namespaces()
    lan = Lan(tmp_path)
    yield lan
    for host in lan.hosts.values():
        print(f"--- {host.name} said:\n{host.output[-2000:]}")
    lan.close()


def follow_the_page(lan):
    """Returns what each command printed, by machine, and the processes that stay up."""
    printed, standing = {}, []
    for language, code in BLOCKS:
        if language == "toml":
            agreed = re.sub(r"PUBLIC KEY OF (\w+)", lambda found: printed[found[1]][0].strip(), code)
            for host in lan.hosts.values():
                (host.folder / "consortium.toml").write_text(agreed)
        for command, place in re.findall(r"(daeron .*?) +# at (\w+)", code * (language == "sh"), re.DOTALL):
            for name in SIZES if place == "north" else [place]:
                host, line = lan.hosts[name], command.replace("north", name)
                if "--bind" in line or "site --join" in line:
                    standing.append(host.start(line))
                else:
                    printed.setdefault(name, []).append(host.sh(line))
    return printed, standing


@pytest.mark.timeout(300)
def test_four_hospitals_serve_ten_analyses(lan):
    hub, analyst, *sites = lan.add("hub", "statistics", *SIZES)
    hub.drop("tcp dport != 7000 ct state new")
    for host in (analyst, *sites):
        host.drop("ct state new")
    for host in sites:
        FRAMES[host.name].to_csv(host.folder / "rows.csv", index=False)

    printed, standing = follow_the_page(lan)
    crude = json.loads((analyst.folder / "crude/model.json").read_text())
    expected = glm(POOLED, "died", FAMILIES.Binomial(), ("age", "sex"))
    assert max(errors_off(crude, expected)) < 1e-4
    chances = 1 / (1 + np.exp(-design(POOLED, ("age", "sex")) @ expected[0]))
    assert daeron.load(analyst.folder / "crude").probability(POOLED) == pytest.approx(chances.to_numpy())
    page = (analyst.folder / "crude/report.html").read_text()
    assert "odds ratio" in page and "sex=M" in page and "Over time" not in page
    table = next(code for language, code in BLOCKS if language == "text")
    for shown in re.findall(r"^(?:age|sex=M) +\S+ +(.*)", table, re.MULTILINE):
        assert " ".join(shown.split()) in " ".join(printed["statistics"][1].split())

    analyst.sh(["python3", "-c", SCRIPT])
    for at, (settings, reference) in enumerate(MORE):
        model = json.loads((analyst.folder / f"{at}.json").read_text())
        if reference:
            off = errors_off(model, glm(POOLED, settings["target"], **reference))
        else:
            classes = POOLED.outcome.map({"home": 0, "care": 1, "hospice": 2})
            fitted = sm.MNLogit(classes, design(POOLED)).fit(disp=False, tol=1e-12)
            off = errors_off(model, (fitted.params[1], fitted.bse[1]), "hospice")
        print(settings, off)
        assert max(off) < 1e-3, settings

    assert len(standing) == 5 and all(process.poll() is None for process in standing)
    for host in sites:
        assert host.sh("ss -Hltu") == ""
        log = read_log(host.folder / host.name / "audit.jsonl")
        assert [line["analyst"] for line in log if line["event"] == "asked"] == ["statistics"] * 10
        assert "patient" not in str(log)
    stored = "".join(path.read_text() for path in (hub.folder / "hub").iterdir())
    assert stored.count('"ended"') == 10 and str(crude["coef"]["age"])[:8] not in stored
