import itertools

import numpy as np
import pandas as pd
import pytest
from studies import TIMES, blot_files, decay, noisy, oral_files, written

from pypesto_global import InputError, design_experiment, fit, load_petab
from pypesto_global.commands.main import main


def at(times, name="obs_y"):
    return pd.DataFrame({"observableId": name, "simulationConditionId": "data", "time": times})


def test_one_decay_is_best_measured_at_the_inverse_of_its_rate(tmp_path):
    result = fit(problem := decay(tmp_path, times := [0.3, 7.0], 0.1), seed=0)
    k = 10 ** result.optimize_result[0].x[0]
    table = design_experiment(problem, result, at(np.arange(0.1, 8, 0.1)), rows=2)
    assert list(table["time"]) == pytest.approx([1 / k] * 2, abs=0.11)
    every = np.r_[times, table["time"]]
    error = 0.1 / np.linalg.norm(10 * k * every * np.exp(-k * every))  # of log(k)
    ends = table.attrs["targets"]["k"]
    assert np.log(ends["expected_upper"] / ends["expected_lower"]) == pytest.approx(
        2 * 1.96 * error, rel=0.02
    )


def test_the_rows_are_the_best_of_all_choices(tmp_path):
    def curve(t, k=4.2, d=0.4):
        return k / d * (1 - np.exp(-d * t))

    model, first = "-> A; k; A -> ; d * A; A = 0; k = 1; d = 1", TIMES[2:5]
    problem = load_petab(
        written(tmp_path, model, {"time": first} | noisy(curve(first), 0.1), observe={"y": "A"})
    )
    result, grid = fit(problem, seed=0), [0.1, 0.5, 1, 2, 4, 8, 16]
    best = 10 ** result.optimize_result[0].x

    def width(times):
        t = np.r_[first, times]
        slopes = np.array(
            [curve(t, *(best * (1 + 1e-6 * own))) - curve(t, *best) for own in np.eye(2)]
        )
        return np.prod(np.diag(np.linalg.inv(slopes @ slopes.T))) ** 0.25

    narrowest = min(map(width, itertools.combinations_with_replacement(grid, 3)))
    assert width(design_experiment(problem, result, at(grid), rows=3)["time"]) < 1.05 * narrowest


def test_it_finds_what_tells_two_optima_apart(tmp_path, capsys):
    out = tmp_path / "fit"
    assert main(["fit", str(oral_files(tmp_path / "p")), "--seed", "0", "--out", str(out)]) == 0
    assert main(["design", str(out), "--rows", "2", "--target", "ka", "ke*V"]) == 0
    table = pd.read_csv(out / "design.tsv", sep="\t")
    assert table["observableId"][0] in ("G", "C") and table["gain"][0] > 0.5
    assert "measurement" not in table and "10 % of its peak" in " ".join(
        capsys.readouterr().out.split()
    )
    assert (out / "design.svg").read_text().count("<path") > 5


def test_a_symmetry_needs_another_observable(tmp_path):
    result = fit(problem := load_petab(blot_files(tmp_path)), seed=0)
    table = design_experiment(problem, result, at([1, 2, 5]))
    assert table.empty and "No candidate can help" in table.attrs["notes"][0]
    assert not design_experiment(problem, result, at([1, 2, 5]), targets="scale * k").empty
    assert design_experiment(problem, result, rows=1)["observableId"].item() == "A"
    own = pd.DataFrame({"observableId": ["pool"], "observableFormula": "A", "noiseFormula": 0.1})
    table = design_experiment(problem, result, rows=1, observables=own)
    assert table["observableId"].item() == "pool" and not table.attrs["notes"]
    with pytest.raises(InputError, match="'kk' is no parameter"):
        design_experiment(problem, result, targets=["kk"])


def test_a_candidates_own_noise_and_a_new_condition(tmp_path):
    result = fit(problem := decay(tmp_path), seed=0)
    rows = at([2, 6], "A").assign(noiseParameters=[5, 0.01])
    assert design_experiment(problem, result, rows, rows=1)["time"].item() == 6
    more = pd.DataFrame({"conditionId": ["loaded"], "A": [1000]})
    table = design_experiment(problem, result, rows=1, conditions=more)
    assert table["simulationConditionId"].item() == "loaded"
