from unittest.mock import patch

import pytest

from pypesto_global import InputError, fit
from pypesto_global.objective.host import designs


def test_an_objective_is_taken_apart_once_for_the_search_and_its_report(pinene, tmp_path):
    with patch.object(designs, "Design", wraps=designs.Design) as design:
        result = fit(pinene, max_evals=100, seed=0, out=tmp_path).optimize_result[0]
    assert design.call_count == 1 and result.route == "fast"
    assert (tmp_path / "report.html").exists() and type(result.stop_reason) is str


@pytest.mark.parametrize("budget", [{}, {"max_evals": 3000}])
def test_a_seeded_fit_is_the_same_on_any_number_of_cores(boehm, budget):
    one, *others = (fit(boehm, seed=3, cores=n, **budget).optimize_result[0] for n in (1, 2, 5))
    for other in others:
        assert (other.x == one.x).all()
        assert (other.n_fval, other.n_searches) == (one.n_fval, one.n_searches)


def test_a_run_stops_on_the_evidence_that_was_asked_for(pinene):
    usual, surer = (
        fit(pinene, seed=0, **more).optimize_result[0] for more in ({}, {"searches": 25})
    )
    assert (usual.stop_reason, usual.n_searches, surer.n_searches) == ("converged", 10, 25)
    assert usual.n_agreeing_searches >= 4 and usual.search == "iterated descent"


def test_an_option_without_effect_draws_a_warning(pinene, caplog):
    fit(pinene, seed=0, max_evals=50, dim_refset=8)
    assert "dim_refset" in caplog.text and "adaptive=False" in caplog.text


def test_a_model_too_large_for_the_memory_is_refused_before_the_build(tmp_path, monkeypatch):
    monkeypatch.setenv("PYPESTO_GLOBAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("pypesto_global.simulation.amici.module.available_bytes", lambda: 1e8)
    with pytest.raises(InputError, match=r"\d+ symbols.* at least 0.3 GB.* larger machine"):
        fit("alpha_pinene")
    assert not list(tmp_path.rglob("*.so"))
