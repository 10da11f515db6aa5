"""Small problems from Antimony, with data from closed forms."""

import numpy as np
import pandas as pd
from lab import files_of

from pypesto_global import load_petab
from pypesto_global.problem.drafting.new import draft_problem
from pypesto_global.problem.writing import write_petab

TIMES = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12])
DECAY = "loss: A -> ; k * A; A = 10; k = 1"
BLOT = "make: -> A; k; loss: A -> ; d * A; A = 0; k = 1; d = 1"
ORAL = "G -> C; ka * G; C -> ; ke * C; G = 100; C = 0; ka = 1; ke = 1; V = 10"


def written(folder, model, table, **options):
    folder.mkdir(exist_ok=True)
    model, data = files_of(folder, pd.DataFrame(table).to_csv(index=False), model)
    draft = draft_problem(model, [data], **options)
    return write_petab(folder, 1 + ("experiment" in draft.tables), draft.sbml, draft.tables)


def noisy(values, sd, seed=0):
    return {"y": values + sd * np.random.default_rng(seed).standard_normal(len(values)), "y_sd": sd}


def blot_files(folder):
    """Only scale * k = 4.2 and d = 0.4 are determined."""
    table = {"time": TIMES} | noisy(4.2 / 0.4 * (1 - np.exp(-0.4 * TIMES)), 0.2)
    return written(folder, BLOT, table, observe={"y": "scale * A"})


def oral_files(folder):
    """(ka, ke, V) is (1.3, 0.2, 25), or just as well (0.2, 1.3, 3.85)."""
    values = 4 * 1.3 / 1.1 * (np.exp(-0.2 * TIMES) - np.exp(-1.3 * TIMES))
    return written(folder, ORAL, {"time": TIMES} | noisy(values, 0.05), observe={"y": "C / V"})


def decay(folder, times=TIMES, sd=0.3):
    table = {"time": times} | noisy(10 * np.exp(-0.5 * np.array(times)), sd)
    return load_petab(written(folder, DECAY, table, observe={"y": "A"}))
