import pytest

from pypesto_global.differences import slope_agrees


@pytest.mark.parametrize("offset", [0, 3e-8, -2e-7])
@pytest.mark.parametrize("slope", [-1.0, 0.5, 3.0])
def test_no_slope_between_the_sides_of_a_kink_is_refuted(offset, slope):
    def value(step):
        return step + 2 * abs(step - offset)

    assert slope_agrees(value, value(0), slope, 1e-3) is not False
    assert slope_agrees(value, value(0), slope + 7, 1e-3) is False


def test_a_wrong_slope_of_a_narrow_valley_is_refuted():
    def value(step):
        return step + 1e4 * step**2

    assert slope_agrees(value, 0.0, 1.0, 1e-3) is True
    assert slope_agrees(value, 0.0, 1.5, 1e-3) is False
