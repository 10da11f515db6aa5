import copy
import json
import re
import signal
import sys
import time

import numpy as np
import pandas as pd
import pypesto
import pypesto.store
import pypesto.visualize
import pytest
import small
from helpers import problem_of, result_at, shared, start_cli
from scipy import stats

from pypesto_global import InputError, RunError, fit, load_petab, sample
from pypesto_global.analysis.sampling import chains, rounds
from pypesto_global.analysis.scales import to_linear
from pypesto_global.commands.main import main


def drawn(problem, **options):
    result = sample(problem, fit(problem, max_evals=300, seed=0), seed=1, **options)
    return to_linear(problem, result.sample_result.trace_x).reshape(
        -1, problem.dim
    ), result.sample_result


def prior(kind, text):
    return {"objectivePriorType": kind, "objectivePriorParameters": text}


LINEAR = {"parameterScale": "lin"}
# The table's cells, and the prior that they mean as a density of the linear value.
PRIORS = {
    "none on the log scale": ({}, lambda a: 1 / a),
    "none on the linear scale": (LINEAR, np.ones_like),
    "normal on a log parameter": (prior("normal", "1;1"), stats.norm(1, 1).pdf),
    "uniform on a log parameter": (prior("uniform", "0.1;2"), stats.uniform(0.1, 1.9).pdf),
    "on the parameter's scale": (
        prior("parameterScaleNormal", "0;0.3"),
        stats.lognorm(0.3 * np.log(10)).pdf,
    ),
    "log-normal on a linear parameter": (
        LINEAR | prior("logNormal", "0;0.5"),
        stats.lognorm(0.5).pdf,
    ),
    "a bound": ({"upperBound": 2}, lambda a: (a < 2) / a),
    "none in PEtab 2": (None, np.ones_like),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_posterior_with_a_closed_form(name, tmp_path):
    """The constant A = a is measured as 2, with a noise of 1."""
    cells, density = PRIORS[name]
    version = {"periods": {0: {}}} if cells is None else {"parameter": {"lowerBound": 0.1} | cells}
    problem = small.load(
        tmp_path, {"A": "0"}, {"A": 0, "a": 1}, {1: 2}, initial={"A": "a"}, **version
    )
    draws, found = drawn(problem, draws=1000)
    grid = np.linspace(1e-3 if cells is None else 0.1, 10, 20_000)
    shares = np.cumsum(density(grid) * stats.norm(2).pdf(grid))
    distance = stats.kstest(
        draws[:, 0], lambda a: np.interp(a, grid, shares / shares[-1])
    ).statistic
    assert distance < 2 / np.sqrt(found.effective_sample_size) and found.effective_sample_size > 400
    assert found.trace_neglogpost[0, 0] == pytest.approx(
        problem.objective(found.trace_x[0, 0]), abs=1e-3
    )


@pytest.mark.parametrize(("share", "width"), [(0.5, 0.05), (0.25, 0.2)])
def test_two_modes_get_their_weights(share, width):
    def mixture(x):
        one, other = (
            np.sum((x - at) ** 2) / (2 * sd**2) + 2 * np.log(sd)
            for at, sd in ((-2, 0.05), (2, width))
        )
        return -np.logaddexp(np.log(share) - one, np.log(1 - share) - other)

    draws, found = drawn(problem_of(mixture, dim=2))
    assert found.message.startswith("Converged") and "bridge sampling" in found.message
    assert (draws[:, 0] < 0).mean() == pytest.approx(share, abs=0.04)
    assert draws[draws[:, 0] > 0].std(0) == pytest.approx([width] * 2, rel=0.12)


def test_a_ridge_that_ends_at_the_bounds(tmp_path):
    """Only a * b is measured. In decades from -2 to 1 and 2, a is then uniform from -2 to 1."""
    bounds = {"lowerBound": 0.01, "upperBound": 100}
    problem = small.load(
        tmp_path,
        {"A": "0"},
        {"A": 0, "a": 1, "b": 1},
        {1: 1},
        estimate=["a", "b"],
        initial={"A": "a * b"},
        noise="0.002",
        parameter=bounds,
    )
    problem.ub_full[0] = 1.0
    draws, found = drawn(problem)
    assert found.message.startswith("Converged")
    distance = stats.kstest(np.log10(draws[:, 0]), stats.uniform(-2, 3).cdf).statistic
    assert distance < 2 / np.sqrt(found.effective_sample_size)
    assert draws.prod(1).std() == pytest.approx(0.002, rel=0.1)


def test_a_funnel_is_sampled_into_its_neck():
    """Neal's: x0 is normal, and the logarithm of the others' variance. The neck needs retries."""

    def funnel(x):
        squares = x[1:] @ x[1:] * np.exp(-x[0])
        return x[0] ** 2 / 4.5 + x[0] + squares / 2, np.r_[
            x[0] / 2.25 + 1 - squares / 2, x[1:] * np.exp(-x[0])
        ]

    problem = problem_of(bound=100.0, objective=pypesto.Objective(fun=funnel, grad=True))
    found = sample(problem, result_at(problem, np.zeros(3), 0.0), seed=1, draws=1500).sample_result
    distance = stats.kstest(found.trace_x[..., 0].ravel(), stats.norm(0, 1.5).cdf).statistic
    assert distance < 2 / np.sqrt(found.effective_sample_size) and found.effective_sample_size > 300


def test_lynx_and_hare_have_the_reference_posterior():
    folder = shared("case-studies/lynx_hare")
    problem, reference = load_petab(folder), pd.read_csv(folder / "reference.tsv", sep="\t")
    result = sample(problem, fit(problem, seed=0), seed=1, draws=1500, cores=2)
    draws = to_linear(problem, result.sample_result.trace_x).reshape(-1, problem.dim)
    found = np.c_[draws.mean(0), np.percentile(draws, (25, 50, 75), axis=0).T]
    assert (
        np.abs(found - reference[["mean", "q25", "q50", "q75"]]).max(axis=1) < 0.1 * reference["sd"]
    ).all()


def test_a_seed_fixes_the_draws_on_any_number_of_cores(pinene, pinene_fit):
    start = pinene_fit.optimize_result[0]
    one, two = (
        sample(
            pinene, result_at(pinene, start.x, start.fval), seed=2, draws=40, cores=n
        ).sample_result
        for n in (1, 2)
    )
    assert (one.trace_x == two.trace_x).all() and one.message.startswith("NOT CONVERGED")


def test_the_folder_gains_tables_that_pypesto_and_the_report_agree_with(tmp_path, capsys):
    fit("alpha_pinene", max_evals=400, seed=0, out=tmp_path)
    assert main(["sample", str(tmp_path), "--seed", "1"]) == main(["report", str(tmp_path)]) == 0
    assert "uniform between their bounds on the log10 scale" in " ".join(
        capsys.readouterr().out.split()
    )
    table, draws = (pd.read_csv(tmp_path / f"{n}.tsv", sep="\t") for n in ("posterior", "draws"))
    assert (table["r_hat"] < 1.01).all() and (table["ess"] >= 400).all()
    np.testing.assert_allclose(draws[table["parameterId"]].mean(), table["mean"])
    stored = pypesto.store.read_result(tmp_path / "result.hdf5", optimize=True, sample=True)
    assert pypesto.visualize.sampling_fval_traces(stored).has_data()
    html = (tmp_path / "report.html").read_text()
    assert all(
        words in html
        for words in ("Marginal of p1", "Rank correlation", "Chains of", "95 % of the posterior")
    )
    fit("alpha_pinene", max_evals=50, out=tmp_path, overwrite=True)
    assert not (tmp_path / "draws.tsv").exists()


def test_an_interrupted_run_keeps_its_draws(tmp_path):
    fit("alpha_pinene", max_evals=400, seed=0, out=tmp_path)
    process = start_cli("sample", tmp_path, "--draws", 10**6)
    assert any("draws per chain" in line for line in process.stderr)
    process.send_signal(signal.SIGINT)
    process.communicate(timeout=60)
    assert len(pd.read_csv(tmp_path / "draws.tsv", sep="\t")) >= 800
    assert "posterior" in json.loads((tmp_path / "summary.json").read_text())


def test_an_error_in_the_objective_reaches_the_user():
    calls = []

    def failing(x):
        calls.append(x)
        return 1 / (len(calls) < 9000) * float(x @ x)

    with pytest.raises(ZeroDivisionError):
        drawn(problem_of(failing), draws=5000)


def test_what_is_missing_is_named_with_its_remedy(
    pinene, pinene_fit, tmp_path, monkeypatch, capsys
):
    assert main(["sample", str(tmp_path)]) == 2 and "no result folder" in capsys.readouterr().err
    with pytest.raises(InputError, match="Fit first"):
        sample(pinene, pypesto.Result(pinene))
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(RunError, match=r"pip install 'pypesto-global\[sample\]'"):
        sample(pinene, pinene_fit)


def test_chains_that_wait_for_a_core_get_their_share_of_the_time(pinene, pinene_fit, monkeypatch):
    """The time is up as soon as one chain has ended its first round."""
    turn, now, jump = chains.Chain.take_turn, time.monotonic, [0.0]

    def take_turn(chain):
        turn(chain)
        jump[0] += 2e4 * (not chain.n_wanted)

    monkeypatch.setattr(chains, "_TURN_SECONDS", 1e-3)
    monkeypatch.setattr(rounds, "WARM_UP", (3000, 10))
    monkeypatch.setattr(time, "monotonic", lambda: now() + jump[0])
    monkeypatch.setattr(chains.Chain, "take_turn", take_turn)
    found = sample(pinene, copy.deepcopy(pinene_fit), seed=0, max_time=1e4).sample_result
    assert found.trace_x.shape[0] == 4 and found.trace_x.shape[1] > 2500
    assert found.message.startswith("NOT CONVERGED")
    assert re.search(r"that takes \d+ \w+ or more", found.message)
