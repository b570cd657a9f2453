"""Write configs/quickstart/profiles.csv: synthetic, seeded weather for the quickstart study."""

from pathlib import Path

import numpy as np
import pandas as pd

DAYS = 4
SCENARIOS = {"mild": 0.46, "growth": 0.38, "calm": 0.24}  # each with its mean wind output


def weather(random: np.random.Generator, mean_wind: float) -> pd.DataFrame:
    hour, day = np.arange(24 * DAYS) % 24, np.arange(24 * DAYS) // 24
    summer = -np.cos(2 * np.pi * day / DAYS)
    evening = np.exp(-(((hour - 18.5) / 3) ** 2))
    daytime = np.exp(-(((hour - 12) / 5) ** 2))
    demand = (0.6 + 0.2 * daytime + 0.27 * evening) * (1 + 0.06 * summer**2)
    cloud = random.uniform(0.55, 1, DAYS)[day]
    solar = np.cos(np.pi * ((hour - 12.5) / (12 + 3 * summer)).clip(-0.5, 0.5)) * cloud
    gusts = np.convolve(random.normal(size=len(hour) + 11), np.ones(12) / 12**0.5, "valid")
    return pd.DataFrame(
        {
            "step": [f"day {d + 1} {h:02}:00" for d, h in zip(day, hour, strict=True)],
            "demand": demand + random.normal(0, 0.01, len(hour)),
            "solar": 0.9 * solar,
            "wind": (mean_wind - 0.06 * summer + 0.2 * gusts).clip(0.02, 0.95),
        }
    )


def main() -> None:
    random = np.random.default_rng(7)
    tables = {name: weather(random, wind) for name, wind in SCENARIOS.items()}
    table = pd.concat(tables, names=["scenario", None]).reset_index(0).round(3)
    table.to_csv(Path(__file__).parent.parent / "configs/quickstart/profiles.csv", index=False)


if __name__ == "__main__":
    main()
