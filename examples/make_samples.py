"""Writes the sample files beside it. They are random numbers, and describe nothing real."""

from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
rng = np.random.RandomState(0)  # Its stream stays the same from one release of numpy to the next.

truth = rng.standard_normal(12)
for name, count in (("train.svm", 300), ("test.svm", 100)):
    X = (rng.standard_normal((count, 12)) * (rng.random_sample((count, 12)) < 0.5)).round(2)
    labels = np.where(X @ truth + 0.5 + rng.logistic(size=count) > 0, "+1", "-1")
    pairs = [" ".join(f"{k}:{value}" for k, value in enumerate(row, 1) if value) for row in X]
    (HERE / name).write_text("".join(f"{y} {row}\n" for y, row in zip(labels, pairs, strict=True)))

lines = ["hours,temperature,model,failed"]
for _ in range(200):
    hours, temperature, model = rng.randint(100, 40_000), round(rng.normal(65, 8), 1), rng.choice(list("ABC"))
    risk = hours / 8000 + (temperature - 65) / 6 + (model == "C") - 3.5
    lines.append(f"{hours},{temperature},{model},{'yes' if risk + rng.logistic() > 0 else 'no'}")
(HERE / "pumps.csv").write_text("\n".join(lines) + "\n")

# Three water works that log their own pumps. They differ in size and in how warm their pumps run.
MODEL_RISK = {"A": 0.0, "B": 0.1, "C": 1.0}
FEATURES = "pump,hours,temperature,vibration,pressure,humidity,model"


def random_pump(name: str, usual_temperature: float) -> tuple[str, bool]:
    """Return a pump's row of features and whether it failed. Pressure and humidity have no effect."""
    hours = rng.randint(100, 40_000)
    temperature = round(rng.normal(usual_temperature, 7), 1)
    vibration = round(rng.lognormal(1, 0.4), 2)
    pressure = round(rng.normal(4, 0.6), 2)
    humidity = rng.randint(30, 90)
    model = rng.choice(list(MODEL_RISK))
    risk = hours / 12_000 + (temperature - 65) / 10 + vibration / 2 + MODEL_RISK[model] - 4.8
    row = f"{name},{hours},{temperature},{vibration},{pressure},{humidity},{model}"
    return row, risk + rng.logistic() > 0


for site, (count, usual_temperature) in enumerate([(240, 62), (150, 66), (90, 71)]):
    lines = [f"{FEATURES},failed"]
    for number in range(1, count + 1):
        row, failed = random_pump(f"S{site}-{number:03}", usual_temperature)
        lines.append(f"{row},{'yes' if failed else 'no'}")
    (HERE / f"site{site}.csv").write_text("\n".join(lines) + "\n")

lines = [FEATURES] + [random_pump(f"N-{number:03}", 66)[0] for number in range(1, 21)]
(HERE / "new-pumps.csv").write_text("\n".join(lines) + "\n")
