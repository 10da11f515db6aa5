"""Builds the kernel and a generated model for aarch64, and runs them under qemu-user.

What Python has set up for the kernel here is printed as C, so that both sides get the same input.
"""

import math
import shutil
import subprocess

import numpy as np
import pytest
from helpers import nominal
from referee.generator import write_problem

from pypesto_global import load_petab
from pypesto_global.kernel import binding
from pypesto_global.kernel.binding import ffi, lib
from pypesto_global.objective.accounting.budget import Budget
from pypesto_global.objective.likelihood.routes import Route
from pypesto_global.objective.setup import cost_for
from pypesto_global.optimization.descent.base import DescentSettings
from pypesto_global.optimization.descent.gauss_newton import gauss_newton
from pypesto_global.simulation.generated.printer import model_source
from pypesto_global.simulation.interface import Accuracy

COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
KERNEL = binding.INTEGRATOR[0].parent
MAIN = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "loop.h"
extern const GeneratedModel generated_model;
int main(void) {{
    {definitions}
    Workspace *workspace = new_workspace({likelihood});
    const int n = {bounds}->n, n_rows = {likelihood}->rows->count;
    const double full[] = {{{full}}}, z[] = {{{z}}};
    for (size_t p = 0; p < sizeof full / sizeof *full; p++) workspace->full[p] = full[p];
    const double noise[] = {{{noise}}};
    for (int row = 0; row < n_rows; row++) workspace->observations.c[row] = noise[row];
    Descent *descent = new_descent({bounds});
    for (int k = 0; k < N_SLOTS; k++) {{
        descent->slots[k].point = calloc(sizeof full, 1);
        descent->slots[k].deviations = calloc(n_rows, sizeof(double));
    }}
    for (Derivatives wanted = WITH_GRADIENT; wanted <= BY_ADJOINTS; wanted++) {{
        if (!evaluate(workspace, {simulator}, 1, FULL, wanted, descent->slots)) return 1;
        printf("%.17g", descent->slots[0].value);
        for (int i = 0; i < n; i++) printf(" %.17g", workspace->gradient[i]);
        printf("\\n");
    }}
    for (int i = 0; i < n; i++) descent->z[i] = z[i];
    const Rules rules = {{.roughest = FULL, .finest = FULL, .rival = INFINITY, .tolerance = 1e-6,
                         .patience = INFINITY, .is_near = 1, .iterations = MAX_ITERATIONS}};
    Course course = {{.iterates = calloc(MAX_ITERATIONS, sizeof full + 16), .per_z = calloc(n, 8)}};
    begin_descent(descent, &rules);
    descend(descent, workspace, {simulator}, (Pause){{1e9, 1e9, -INFINITY}}, &course);
    printf("%.17g\\n", descent->slots[descent->best].value);
}}
"""


def literal(number):
    return repr(number).replace("inf", "INFINITY").replace("nan", "NAN")


class Definitions:
    def __init__(self, lengths):
        self.lengths, self.lines = lengths, []

    def array(self, kind, cells):
        self.lines.append(f"{kind} v{len(self.lines)}[] = {{{', '.join([*cells, '0'])}}};")
        return f"v{len(self.lines) - 1}"

    def of(self, pointer, count=1):
        kind = ffi.typeof(pointer).item
        if kind.kind == "primitive":
            numbers = ffi.unpack(pointer, self.lengths[int(ffi.cast("uintptr_t", pointer))])
            return self.array(kind.cname, map(literal, numbers))
        cells = [
            "{" + ", ".join(f".{n} = {self.field(pointer[k], n)}" for n, _ in kind.fields) + "}"
            for k in range(count)
        ]
        return self.array(kind.cname, cells)

    def field(self, owner, name):
        value = getattr(owner, name)
        if name == "noise":
            names = (ffi.string(value[i].name).decode() for i in range(owner.count))
            return self.array("const Distribution *", (f'distribution_named("{n}")' for n in names))
        if name in ("simulate", "blas", "priors"):
            return "generated_model.simulate" if name == "simulate" else "NULL"
        if isinstance(value, ffi.CData):
            return self.of(value, len(Accuracy) if name == "tolerances" else 1)
        return literal(value)


@pytest.mark.skipif(not all(map(shutil.which, (COMPILER, EMULATOR))), reason="no tools for aarch64")
@pytest.mark.parametrize("source", ["alpha_pinene", 3])
def test_aarch64_gives_the_same_values(source, tmp_path, monkeypatch):
    """The number is a random problem of the referee, with events and several conditions."""
    lengths, pointer_to = {}, binding.pointer_to

    def noting(values, kind="double *"):
        pointer = pointer_to(values, kind)
        lengths[int(ffi.cast("uintptr_t", pointer))] = len(pointer)
        return pointer

    monkeypatch.setattr(binding, "pointer_to", noting)
    problem = load_petab(
        source if source == "alpha_pinene" else write_problem(source, tmp_path / "p")
    )
    cost = cost_for(problem, Route(simulator="generated"), Budget())
    model, x = cost.model, nominal(problem) + 0.02
    here = model.evaluate_as(x[model.searched], lib.WITH_HESSIAN, Accuracy.FULL)

    made, bounds = Definitions(lengths), cost.box.for_kernel()
    names = {"likelihood": made.of(model.workspace.pointer.likelihood), "bounds": made.of(bounds)}
    names |= {"simulator": made.of(model.handle), "definitions": "\n    ".join(made.lines)}
    vectors = {
        "full": problem.get_full_vector(x),
        "z": cost.position(x),
        "noise": model.layout.noise,
    }
    names |= {name: ", ".join(map(literal, own.tolist())) for name, own in vectors.items()}
    (tmp_path / "main.c").write_text(MAIN.format(**names))
    (tmp_path / "model.h").write_text(model_source(model.design.model.equations(), True))
    flags = ["-std=gnu11", "-O2", "-Wall", "-Werror", f"-I{KERNEL}", f"-I{tmp_path}"]
    sources = [tmp_path / "main.c", *KERNEL.rglob("*.c")]
    line = [COMPILER, *flags, "-Wno-missing-braces", *sources, "-static", "-lm", "-o", "on_arm"]
    subprocess.run(line, cwd=tmp_path, check=True)
    done = subprocess.run([EMULATOR, "./on_arm"], cwd=tmp_path, capture_output=True, check=True)

    *rows, (lowest,) = (np.array(line.split(), dtype=float) for line in done.stdout.splitlines())
    assert len(rows) == 3
    for value, *gradient in rows:
        assert value == pytest.approx(here.value, rel=1e-6)
        np.testing.assert_allclose(gradient, here.gradient, atol=1e-4 * np.abs(here.gradient).max())
    end, _ = gauss_newton(cost, cost.position(x), DescentSettings(polish=True))
    assert lowest < here.value and math.isclose(lowest, end.value, rel_tol=1e-4, abs_tol=0.01)
