"""Three clinics save one kind of table in three ways. One fit uses them all, with a node for each file.

The files are made up. In examples/three_sites, `daeron run --job job.toml` makes the same fit.
"""

from pathlib import Path

import daeron

folder = Path(__file__).with_suffix("")
files = [folder / name for name in ("leeds.csv", "lyon.csv", "malmo.txt")]

model = daeron.fit(files, target="stay", loss="squared", drop=["patient"])

print(f"{'(intercept)':<14} {model.intercept:8.4f}")
for name, value in zip(model.features, model.coef, strict=True):
    print(f"{name:<14} {value:8.4f}")
(days,) = model.predict({"age": [70], "dose": [2.5], "ward": ["surgery"]})
print(f"a patient of 70 in surgery, on a dose of 2.5, stays {days:.2f} days")
