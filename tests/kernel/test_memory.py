"""An allocation that fails is an error, and no verdict on the parameters."""

import itertools

import pytest

from pypesto_global import fit, sample
from pypesto_global.commands.main import main
from pypesto_global.kernel.binding import ffi, lib
from pypesto_global.objective.likelihood import routes
from pypesto_global.simulation.generated.simulator import GeneratedSimulator


@pytest.fixture
def memory_ends_after(monkeypatch):
    def arrange(count):
        handle, calls, kept = GeneratedSimulator.handle, itertools.count(), []

        def short_of_memory(simulator):
            def simulate(*arguments):
                is_out = next(calls) == count
                return lib.NO_MEMORY if is_out else simulator.library.simulate(*arguments)

            kept.append(ffi.callback("Simulate *", simulate))
            (own := handle(simulator)).simulate = kept[-1]
            return own

        monkeypatch.setattr(GeneratedSimulator, "handle", short_of_memory)

    return arrange


@pytest.mark.parametrize("count", [0, 40, 41, 42])
@pytest.mark.parametrize("is_matrix_free", [False, True])
def test_in_a_search(count, is_matrix_free, pinene, memory_ends_after, monkeypatch):
    memory_ends_after(count)
    monkeypatch.setattr(routes, "MEMORY_SHARE", 0 if is_matrix_free else 1)
    with pytest.raises(MemoryError, match="memory"):
        fit(pinene, seed=0, max_evals=500)


def test_in_a_chain(pinene, pinene_fit, memory_ends_after):
    memory_ends_after(4000)
    with pytest.raises(MemoryError, match="memory"):
        sample(pinene, pinene_fit, seed=0)


def test_the_command_names_the_cause(memory_ends_after, tmp_path, capsys):
    memory_ends_after(40)
    assert main(["fit", "alpha_pinene", "--out", str(tmp_path)]) == 1
    assert "too little memory" in capsys.readouterr().err
