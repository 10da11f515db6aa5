"""PYPESTO_GLOBAL_REFEREE=300 runs that many problems in place of the quick sample."""

import os

import numpy as np
import pytest
from helpers import assert_generated_agrees, nominal
from referee.generator import write_problem
from referee.reference import Reference

from pypesto_global import load_petab
from pypesto_global.analysis.scales import free_names, to_linear
from pypesto_global.likelihood.evaluation import Quantity
from pypesto_global.likelihood.routes import transparent_models
from pypesto_global.simulation.interface import Accuracy

STEP = 1e-4


@pytest.mark.parametrize("seed", range(int(os.environ.get("PYPESTO_GLOBAL_REFEREE", 8))))
def test_value_and_gradient_agree_with_the_reference(seed, tmp_path):
    folder = write_problem(seed, tmp_path)
    problem, reference = load_petab(folder), Reference(folder)

    def expected(x):
        values = dict(zip(free_names(problem), to_linear(problem, x), strict=True))
        return reference.negative_log_likelihood(values)

    x = nominal(problem)
    value, gradient = problem.objective(x, (0, 1))
    fast = transparent_models(problem)[0].evaluate(x, Quantity.GRADIENT, Accuracy.FULL)
    assert [value, fast.value] == pytest.approx([expected(x)] * 2, rel=1e-5, abs=1e-4)
    assert_generated_agrees(problem)
    for direction in np.random.default_rng(seed).standard_normal((2, len(x))):
        slope = (expected(x + STEP * direction) - expected(x - STEP * direction)) / (2 * STEP)
        allowed = 1e-3 * (1 + np.abs(gradient * direction).sum())
        assert [gradient @ direction, fast.gradient @ direction] == pytest.approx(
            [slope] * 2, abs=allowed
        )
