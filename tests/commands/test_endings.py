"""Commands that are killed or ended early, and what they print."""

import signal

import small
from helpers import cli, start_cli, wait_until

from pypesto_global import fit
from pypesto_global.commands.main import main


def test_a_folder_with_a_checkpoint_serves_all_commands(tmp_path):
    command = start_cli("fit", "alpha_pinene", "--max-time", 300, "--out", tmp_path)
    while not (tmp_path / "checkpoint.jsonl").exists():
        assert command.poll() is None
    command.kill()
    command.communicate()
    assert main(["profile", str(tmp_path), "--parameters", "p1"]) == 0
    assert (
        main(["fit", "alpha_pinene", "--out", str(tmp_path), "--resume", "--max-evals", "99"]) == 0
    )


def test_sigterm_ends_a_profile_with_a_word(tmp_path):
    fit("three_step_pathway", seed=0, max_evals=300, out=tmp_path)
    command = start_cli("profile", tmp_path, "--cores", 1)
    wait_until((tmp_path / "profiles.jsonl").exists)
    command.send_signal(signal.SIGTERM)
    errors = command.communicate(timeout=120)[1]
    assert (command.returncode, errors.splitlines()[-1]) == (143, "Interrupted.")


def test_a_method_in_capitals_resumes_with_its_options(pinene, tmp_path):
    fit(pinene, "ESS", fresh_share=0.3, max_evals=50, out=tmp_path)
    resumed = fit(pinene, "ESS", resume=True, max_evals=90, out=tmp_path).optimize_result[0]
    assert "fresh_share=0.3" in resumed.optimizer and resumed.n_fval > 50


def test_the_integrators_remarks_stay_off_the_terminal(tmp_path):
    """A late dose from exactly zero makes it take steps that do not move the clock."""
    rates, values = {"A": "-k * A", "B": "k * A"}, {"A": 0, "B": 0, "k": 1}
    data, dose = {3001: 3935, 3002: 6321, 3004: 8647}, [("time >= 3000", "A", "10000")]
    folder = small.write(tmp_path / "p", rates, values, data, formula="B", noise=50, events=dose)
    run = tmp_path / "run"
    for words in (["check", folder], ["fit", folder, "--out", run], ["predict", run]):
        done = cli(*words)
        assert done.returncode == 0 and "DEBUG" not in done.stdout + done.stderr
