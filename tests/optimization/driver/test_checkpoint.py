import json
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pypesto
import pytest
from helpers import (
    ROOT,
    SERIAL,
    Counted,
    bowl,
    copy_of,
    edit,
    linear_model,
    problem_of,
    result_at,
    rugged,
    saved_records,
    shared,
)
from hypothesis import given
from hypothesis.extra import numpy as arrays

from pypesto_global import OPTIMIZERS, ESSOptimizer, InputError, RunError, fit, load_petab, profile
from pypesto_global.objective.accounting.record import RunRecord, total
from pypesto_global.optimization.driver import checkpoint


def assert_same(result, expected):
    assert (result.fval, result.n_fval) == (expected.fval, expected.n_fval)
    np.testing.assert_array_equal(result.x, expected.x)


@pytest.mark.parametrize("name", SERIAL)
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_run_that_is_cut_again_and_again_ends_as_the_whole_one(name, preset, tmp_path):
    options = {"max_evals": 4000, "seed": 5, "preset": preset}
    expected = OPTIMIZERS[name](**options).minimize(problem_of(rugged))
    calls = Counted(rugged)

    def interrupted(x):
        value = calls(x)
        if len(calls.values) in (3, 170, 901, 2500):
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.06)  # until the run next looks for signals
        return value

    for attempt in range(4):
        with pytest.raises(KeyboardInterrupt):
            OPTIMIZERS[name](checkpoint=tmp_path / "c", resume=attempt > 0, **options).minimize(
                problem_of(interrupted)
            )
    assert_same(
        OPTIMIZERS[name](checkpoint=tmp_path / "c", resume=True, **options).minimize(
            problem_of(calls)
        ),
        expected,
    )
    assert len(calls.values) < 4000 + 100  # The work was taken up, and not done again.


@pytest.mark.parametrize("name", ["ess", "ssm", "ieacop"])
@pytest.mark.parametrize("first", [45, 333])
def test_a_larger_budget_continues_a_real_fit(name, first, pinene, tmp_path):
    method = OPTIMIZERS[name]
    method(max_evals=first, seed=1, checkpoint=tmp_path / "c").minimize(pinene)
    resumed = method(max_evals=700, checkpoint=tmp_path / "c", resume=True).minimize(pinene)
    assert_same(resumed, method(max_evals=700, seed=1).minimize(pinene))


@pytest.mark.parametrize("before, after", [(3, 1), (1, 3), (3, 2)])
def test_resumes_with_another_number_of_workers(before, after, tmp_path):
    problem, options = problem_of(rugged, dim=10), {"checkpoint": tmp_path / "c"}
    first = fit(problem, workers=before, max_evals=3000, seed=0, **options).optimize_result[0]
    second = fit(problem, workers=after, max_evals=3300, resume=True, **options).optimize_result[0]
    assert second.fval <= first.fval + 0.1 and 3000 < second.n_fval <= 3300


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda text: text[:-40], "checksum"),
        (lambda text: text.replace('"n_evals": ', '"n_evals": 1'), "checksum"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"format_version": 2', '"format_version": 3'), "Upgrade"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(damage, words, tmp_path):
    path = tmp_path / "c"
    ESSOptimizer(max_evals=50, checkpoint=path).minimize(problem_of(bowl))
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(InputError, match=words):
        ESSOptimizer(max_evals=99, checkpoint=path, resume=True).minimize(problem_of(bowl))
    assert path.read_text() == text


@pytest.mark.parametrize(
    "problem, options, words",
    [
        (problem_of(bowl, bound=6.0), {}, "bounds differ"),
        (problem_of(rugged), {}, "another problem"),
        (problem_of(bowl), {"preset": "paper"}, "preset='default'"),
        (problem_of(bowl), {"seed": 2}, "seed=1"),
        (problem_of(bowl), {"resume": False}, "exists"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(problem, options, words, tmp_path):
    ESSOptimizer(max_evals=50, seed=1, checkpoint=tmp_path / "c").minimize(problem_of(bowl))
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(InputError, match=words):
        ESSOptimizer(
            max_evals=99, checkpoint=tmp_path / "c", **{"resume": True} | options
        ).minimize(problem)
    assert (tmp_path / "c").read_bytes() == before


def test_changed_data_are_another_problem(pinene, tmp_path):
    ESSOptimizer(max_evals=20, checkpoint=tmp_path / "c").minimize(pinene)
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    edit(folder / "measurements.tsv", lambda table: table[1:])
    with pytest.raises(InputError, match="data differ"):
        ESSOptimizer(checkpoint=tmp_path / "c", resume=True).minimize(load_petab(folder))


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, caplog):
    limits, calls = resource.getrlimit(resource.RLIMIT_FSIZE), Counted(bowl)

    def fills_the_disk(x):
        if len(calls.values) == 20:
            resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
        return calls(x)

    try:
        result = ESSOptimizer(max_evals=500, checkpoint=tmp_path / "c").minimize(
            problem_of(fills_the_disk)
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.fval < 1e-6 and "the last one stands" in caplog.text
    assert checkpoint.read(tmp_path / "c")["name"] == "ess" and len(list(tmp_path.iterdir())) == 1


@given(
    arrays.arrays(
        arrays.floating_dtypes(sizes=64) | arrays.boolean_dtypes(), arrays.array_shapes(min_side=0)
    )
)
def test_arrays_survive_exactly(array):
    np.testing.assert_array_equal(checkpoint.decode(checkpoint.encode([array]))[0], array)


@pytest.mark.parametrize("name", SERIAL)
def test_format_version_1_still_resumes(name, tmp_path):
    stored = ROOT / "tests" / "stored" / f"checkpoint-1-{name}.jsonl"
    assert json.loads(stored.read_text().splitlines()[0])["format_version"] == 1
    (tmp_path / "c").write_bytes(stored.read_bytes())
    problem, design, data = linear_model()
    result = fit(problem, checkpoint=tmp_path / "c", resume=True, max_evals=600).optimize_result[0]
    assert (result.method, result.seed) == (name, 7)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(design, data)[0], atol=1e-4)


def assert_restarts_without_loss(path, caplog, **options):
    saved = {n: island["portable"] for n, island in checkpoint.read(path)["islands"].items()}
    before = total([RunRecord.from_state(island["record"]) for island in saved.values()])
    kept = [island["kept"][1] for island in saved.values()]
    found = fit(problem_of(rugged, dim=4), checkpoint=path, resume=True, **options).optimize_result
    assert caplog.text.count("restarts from the stored points") == 1
    assert found[0].fval <= min(before.verified.value, *kept)
    assert before.n_evals < found[0].n_fval <= options["max_evals"]
    assert found[0].n_descents >= before.n_descents
    for optimum in before.optima:
        assert np.abs(np.array(found.fval) - optimum.point.value).min() < 0.1
    assert {tuple(row[1:]) for row in found[0].trace} >= {
        (*when, max(value, found[0].trace[found[0].trace[:, 0] == 0][-1, 3]))
        for *when, value in saved["0"]["record"]["trace"]
    }
    assert json.loads(path.read_text().splitlines()[0])["format_version"] == 2
    return found[0]


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("budget", [910, 2000])
def test_the_first_releases_checkpoints_restart_from_their_points(name, budget, tmp_path, caplog):
    stored = ROOT / "tests" / "stored" / f"checkpoint-1-{name}-rugged.jsonl"
    path = Path(shutil.copy(stored, tmp_path))
    found = assert_restarts_without_loss(path, caplog, max_evals=budget)
    assert (found.method, found.seed) == (name, 7)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_another_revision_needs_only_the_portable_part(name, tmp_path, caplog):
    path = tmp_path / "c"
    fit(problem_of(rugged, dim=4), name, max_evals=900, seed=1, checkpoint=path)
    content = checkpoint.read(path)
    for island in content["islands"].values():
        island["exact"] = {"revision": "to come"}
        population = island["portable"]["population"]
        assert len(population["points"]) >= (1 if name == "sacess" else 2)
        values = list(map(rugged, population["points"]))
        np.testing.assert_allclose(population["values"], values, atol=0.1)
    checkpoint.write(path, content)
    assert_restarts_without_loss(path, caplog, max_evals=1500)


def test_stored_optima_are_no_independent_evidence(tmp_path):
    path = Path(shutil.copy(ROOT / "tests/stored/checkpoint-1-ess-rugged.jsonl", tmp_path))
    (before,) = saved_records(path)
    found = fit(problem_of(rugged, dim=4), checkpoint=path, resume=True, max_evals=1300)
    assert found.optimize_result[0].n_descents > before["n_descents"]
    assert found.optimize_result[0].n_independent_descents == before["n_independent"]


def test_the_first_releases_profiles_are_kept(tmp_path, caplog):
    path = Path(shutil.copy(ROOT / "tests/stored/profiles-1.jsonl", tmp_path))
    problem, stored = linear_model()[0], checkpoint.read(path)
    result = result_at(problem, stored["origin"]["x"], stored["walks"]["x0"]["fval"].min())
    table = profile(problem, result, checkpoint=path)
    assert caplog.text.count("another version") == 1 and list(table.index) == ["x0", "x1"]
    np.testing.assert_array_equal(
        checkpoint.read(path)["walks"]["x0"]["x"], stored["walks"]["x0"]["x"]
    )


@pytest.mark.parametrize("name", ["history.h5", "history_{id}.csv"])
def test_a_resumed_run_adds_to_its_history(name, tmp_path):
    options = pypesto.HistoryOptions(trace_record=True, storage_file=str(tmp_path / name))
    traces = []
    for budget in (60, 90):
        optimizer = ESSOptimizer(
            max_evals=budget, seed=1, checkpoint=tmp_path / "c", resume=budget > 60
        )
        found = optimizer.minimize(problem_of(rugged), id="0", history_options=options)
        traces.append(list(found.history.get_fval_trace()))
    assert traces[1][: len(traces[0])] == pytest.approx(traces[0]) and len(traces[1]) >= 85


@pytest.mark.parametrize("stored", ["folder-1", "folder-2"])
def test_a_value_that_an_earlier_release_got_wrong_is_corrected(stored, tmp_path, caplog):
    folder = copy_of("alpha_pinene", tmp_path / "problem")
    path = Path(shutil.copy(ROOT / "tests/stored" / stored / "checkpoint.jsonl", tmp_path))
    (model,) = folder.glob("*.xml")
    model.write_text(model.read_text().replace('="100"', '="90"'))
    problem = load_petab(folder)
    best = fit(problem, checkpoint=path, resume=True, max_evals=5000).optimize_result[0]
    assert "fit it again" in caplog.text and best.fval == problem.objective(best.x)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_third_releases_checkpoints_resume(name, pinene, tmp_path):
    path = Path(shutil.copy(ROOT / f"tests/stored/checkpoint-2-{name}.jsonl", tmp_path))
    before = total([RunRecord.from_state(record) for record in saved_records(path)])
    found = fit(pinene, checkpoint=path, resume=True, max_evals=900).optimize_result[0]
    assert (found.method, found.seed) == (name, 7) and before.n_evals < found.n_fval <= 900
    assert found.fval <= before.verified.value + 1e-6 and found.n_descents >= before.n_descents


@pytest.mark.parametrize("folder", ["optimization", "objective", "simulation", "kernel", "problem"])
def test_changed_code_replays_no_old_state(folder, tmp_path, monkeypatch):
    skipped = shutil.ignore_patterns("*.so", "__pycache__")
    monkeypatch.setattr(
        checkpoint, "PACKAGE", shutil.copytree(checkpoint.PACKAGE, tmp_path / "p", ignore=skipped)
    )
    revision = checkpoint.code_revision.__wrapped__
    seen = [revision()]
    by_suffix = {file.suffix: file for file in sorted((tmp_path / "p" / folder).rglob("*.*"))}
    for file in by_suffix.values():
        file.write_text(file.read_text() + "\n")
        seen.append(revision())
    assert len(set(seen)) == len(seen) > 1
    shutil.rmtree(tmp_path / "p" / folder)
    with pytest.raises(RunError, match="incomplete"):
        revision()


def test_the_digests_of_the_data_are_those_of_the_third_release():
    for case, digests in json.loads((ROOT / "tests/stored/fingerprints.json").read_text()).items():
        assert checkpoint.fingerprint(load_petab(shared(case))) == digests, case
