"""Simulates the data of the manual's two worked studies, with scipy alone."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

HERE = Path(__file__).parent
rng = np.random.default_rng(7)


def course(rates, state, start, times):
    return solve_ivp(rates, (start, times[-1]), state, "LSODA", times, rtol=1e-10, atol=1e-12).y


def tablets(absorb=1.2, clearance=9.0, volume=35.0):
    def level(dose, time):
        since, loss = np.array([time - at for at in (0, 8) if time > at]), clearance / volume
        shape = np.sum(np.exp(-loss * since) - np.exp(-absorb * since))
        return 1000 * dose / volume * absorb / (absorb - loss) * shape

    for number, dose in enumerate([2, 2, 2, 20, 20, 20], start=1):
        for time in (0, 0.5, 1, 2, 4, 8, 9, 12, 18, 24, 32):
            value = level(dose, time) * np.exp(0.15 * rng.standard_normal())
            cell = f"{value:.3g}" if value >= 1 else "BLQ"
            yield {"animal": f"rat{number}", "dose (mg)": dose, "time (h)": time, "plasma": cell}


def gels(basal=0.01, on=0.06, off=(0.3, 0.1)):
    for gel, scale in (("1", 900), ("2", 2500)):
        for line, loss in zip(("WT", "KO"), off, strict=True):
            for insulin in (1, 10):

                def rates(_, x, level, loss=loss):
                    return (basal + on * level) * (1 - x) - loss * x

                times = [0, 1, 3, 10, 20]
                up = course(
                    lambda t, x, u=insulin: rates(t, x, u), [basal / (basal + loss)], 0, times
                )
                down = course(lambda t, x: rates(t, x, 0), up[:, -1], 20, later := [23, 30, 45])
                for time, value in zip(times + later, np.r_[up[0], down[0]], strict=True):
                    band = round(scale * value * np.exp(0.1 * rng.standard_normal()), 1)
                    yield {
                        "gel": gel,
                        "line": line,
                        "insulin": insulin,
                        "time (min)": time,
                        "band": band,
                    }


for study in (tablets, gels):
    pd.DataFrame(study()).to_csv(HERE / study.__name__ / "data.csv", index=False)
