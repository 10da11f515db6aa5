"""PYPESTO_GLOBAL_REFEREE=100:600 runs those seeds in place of the quick sample."""

import os

import numpy as np
import pytest
from helpers import nominal
from referee.lab_study import LabStudy

from pypesto_global import load_petab, new_problem
from pypesto_global.analysis.scales import free_names, to_linear

SEEDS = range(*map(int, os.environ.get("PYPESTO_GLOBAL_REFEREE", "4").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_labs_files_give_the_likelihood_of_the_study(seed, tmp_path):
    study = LabStudy(seed, tmp_path)
    data, options = study.files()
    problem = load_petab(new_problem(study.model, data, out=tmp_path / "problem", **options))
    x = nominal(problem) + 0.04 * np.random.default_rng(seed).standard_normal(problem.dim)
    values = dict(zip(free_names(problem), to_linear(problem, x), strict=True))
    assert problem.objective(x) == pytest.approx(study.negative_log_likelihood(values), rel=1e-5)
