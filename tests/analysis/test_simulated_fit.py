"""Which simulator the analyses of a fit use."""

import numpy as np
import pandas as pd
import small

from pypesto_global import (
    fit,
    identifiability,
    load_petab,
    prediction_bands,
    profile,
    search_ensemble,
)
from pypesto_global.commands.main import main
from pypesto_global.objective.likelihood.fast_path import CompiledModel
from pypesto_global.simulation.amici.simulator import AmiciSimulator

DATA = {1: 7.5, 2: 5.3, 3: 4.2, 4: 2.9}


def refuse(*_):
    raise AssertionError("the wrong simulator")


def test_after_a_fit_on_amici_no_generated_code_runs(tmp_path, monkeypatch):
    source, out = small.decay(tmp_path / "problem", DATA), tmp_path / "fit"
    monkeypatch.setattr(CompiledModel, "_run", refuse)
    monkeypatch.setattr(CompiledModel, "__init__", refuse)
    assert main(["fit", str(source), "--simulator=amici", "--max-evals=200", f"--out={out}"]) == 0
    assert main(["profile", str(out)]) == 0
    html = (out / "report.html").read_text()
    assert "forward sensitivities" in html and "could not be" not in html


def test_after_a_usual_fit_they_give_amicis_numbers_without_it(tmp_path, monkeypatch):
    problem = load_petab(small.decay(tmp_path, DATA))
    ours, amicis = (fit(problem, seed=0, max_evals=300, simulator=s) for s in ("auto", "amici"))
    expected, members = identifiability(problem, amicis), search_ensemble(problem, ours)
    ends, bands = profile(problem, amicis), prediction_bands(problem, members, simulator="amici")
    monkeypatch.setattr(AmiciSimulator, "simulate", refuse)
    found = identifiability(problem, ours)
    assert "generated" in found.source and "AMICI" in expected.source
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-3)
    np.testing.assert_allclose(
        *(own[["lower", "upper"]] for own in (profile(problem, ours), ends)), rtol=5e-3
    )
    pd.testing.assert_frame_equal(prediction_bands(problem, members), bands, rtol=1e-5)


def test_a_parameter_that_cancels_has_no_effect(tmp_path):
    """B grows with the rate c, and is divided by it. The integrator's error does not cancel."""
    problem = small.load(
        tmp_path,
        {"A": "-k * A", "B": "c * A"},
        {"A": 10, "B": 0, "k": 0.3, "c": 2},
        {1: 8.5, 2: 15.2, 3: 19.7, 4: 23.4},
        estimate=["k", "c"],
        formula="B / c",
    )
    assert identifiability(problem, fit(problem, seed=0, max_evals=300)).no_effect == ["c"]
