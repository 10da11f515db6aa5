import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import pytest
from helpers import shared

from pypesto_global import fit, load_petab

hypothesis.settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def pinene():
    return load_petab("alpha_pinene")


@pytest.fixture(scope="session")
def pinene_fit(pinene):
    return fit(pinene, seed=0, max_evals=600)


@pytest.fixture(scope="session")
def boehm():
    return load_petab(shared("petab-collection/Boehm_JProteomeRes2014"))
