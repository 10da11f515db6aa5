/* The curvature that J'J lacks where residuals stay large, learnt from the steps of a descent.
 *
 * After a step s, the new gradient differs by y from the one that the old Jacobian foresaw for the
 * new residuals. That difference is the missing curvature times s, and a sized BFGS update takes it
 * in (Dennis, Gay and Welsch 1981). It is used only while it explains the last step better than J'J
 * alone. `secant` holds the curvature, then s, then the foreseen gradient. */

#include "iteration.h"

WIDE static void sized_update(size_t n, double *curvature, const double *step, const double *missed,
                              double *bent) {
    const double along = dot(n, step, missed);
    const double size = fmin(1, fabs(along) / (fabs(bilinear(n, curvature, step, step)) + 1e-300));
    for (size_t k = 0; k < n * n; k++) curvature[k] *= size;
    /* A change of the gradient that is all but orthogonal to the step would blow the update up. */
    if (!(along > 0.02 * sqrt(dot(n, step, step) * dot(n, missed, missed)))) return;
    for (size_t i = 0; i < n; i++) bent[i] = dot(n, curvature + i * n, step);
    const double expected = dot(n, step, bent) + 1e-300;
    for (size_t i = 0; i < n; i++) {
        add_multiple(n, -bent[i] / expected, bent, curvature + i * n);
        add_multiple(n, missed[i] / along, missed, curvature + i * n);
    }
}

void update_secant(Descent *d) {
    const Iteration *it = d->within;
    const size_t n = it->bounds->n;
    const double *step = d->secant + n * n;
    const double *foreseen = step + n;
    double *missed = it->spare[0];
    if (!d->progress.has_secant) {
        clear(n * n, d->secant);
        return;
    }
    for (size_t i = 0; i < n; i++) missed[i] = it->gradient[i] - foreseen[i];
    sized_update(n, d->secant, step, missed, it->spare[1]);
}

void remember_step(Descent *d) {
    const Iteration *it = d->within;
    const size_t n = it->bounds->n;
    double *step = d->secant + n * n;
    double *foreseen = step + n;
    d->progress.has_secant = d->best != 0 && d->slots[d->best].deviations;
    if (!d->progress.has_secant) return;
    for (size_t i = 0; i < n; i++) step[i] = in_unit(it->bounds, i, it->best_z[i] - d->z[i]);
    bend_of(d, d->best, step, foreseen);
    double error = it->value - it->start_value;
    for (size_t i = 0; i < n; i++) {
        const double change = dot(n, it->plain + i * n, step);
        error -= step[i] * (it->gradient[i] + change / 2);
        foreseen[i] += it->gradient[i] + change;
    }
    d->progress.secant_helps = fabs(error - bilinear(n, d->secant, step, step) / 2) < fabs(error);
}
