import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from pypesto_global.kernel.binding import blas, crew_of, ffi, lib, pointer_to

SIZES = st.one_of(st.integers(1, 8), st.sampled_from([63, 64, 90]))


def step_of(u, gradient, hessian, radius):
    workspace, step = np.empty(lib.quadratic_workspace(len(u))), np.empty(len(u))
    arrays = [pointer_to(array) for array in (u, gradient, hessian, workspace)]
    model = ffi.addressof(own := lib.quadratic_model(ffi.NULL, len(u), *arrays))
    lib.trust_region_step(model, radius, at := pointer_to(step))
    assert own.n == len(u)
    return step, lib.predicted_gain(model, at), lib.scaled_length(model, at)


@given(st.integers(0, 2**32), SIZES, st.floats(1e-3, 10))
def test_a_step_gains_and_stays_inside(seed, dim, radius):
    rng = np.random.default_rng(seed)
    jacobian, u = rng.normal(size=(rng.integers(1, 10), dim)), rng.random(dim)
    gradient = 10 * rng.normal(size=len(jacobian)) @ jacobian
    step, gain, length = step_of(u, gradient, jacobian.T @ jacobian, radius)
    assert gain > 0 and length <= 1.11 * radius
    assert gradient @ step + np.sum((jacobian @ step) ** 2) / 2 < 0
    assert (u + step > 0).all() and (u + step < 1).all()


@given(st.integers(0, 2**32), SIZES)
def test_near_the_optimum_it_is_newtons(seed, dim):
    rng = np.random.default_rng(seed)
    jacobian, wanted = rng.normal(size=(3 * dim + 5, dim)), 1e-7 * rng.normal(size=dim)
    hessian = jacobian.T @ jacobian
    step, _, _ = step_of(np.full(dim, 0.5), -hessian @ wanted, hessian, 1.0)
    assert step == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize("dim", [1, 2, 7, 130, 800])
def test_dense_algebra_is_numpys_on_any_number_of_cores(dim):
    stride = -(-dim // 4) * 4
    block, found = np.random.default_rng(dim).normal(size=(dim + 5, stride)), []
    for size in (1, 3):
        gram, form = np.zeros((stride, stride)), np.empty((2, stride))
        workspace = np.empty(lib.TRIDIAGONAL_WORKSPACE * stride)
        with crew_of(size) as crew:
            lib.gram_matrix(blas(), crew, pointer_to(block), len(block), stride, pointer_to(gram))
            np.testing.assert_allclose(np.tril(gram), np.tril(block.T @ block), atol=1e-9)
            lib.tridiagonalize(crew, stride, *map(pointer_to, (gram, *form, workspace)))
        found.append(form)
    np.testing.assert_array_equal(*found)
    sizes = scipy.linalg.eigvalsh_tridiagonal(form[0], form[1, 1:])
    np.testing.assert_allclose(sizes, np.linalg.eigvalsh(block.T @ block), atol=1e-8)
