#include "density.h"
#include "vectors.h"

static double logistic(double v) { return 1 / (1 + exp(-v)); }

void place_in_box(const Unbounding *map, int n_rows, const double *v, double *x, double *factors) {
    const Bounds *bounds = map->bounds;
    for (int row = 0; row < n_rows; row++) {
        factors[row] = 0;
        for (int i = 0; i < bounds->n; i++) {
            const size_t cell = (size_t)row * bounds->n + i;
            const double share = logistic(v[cell]);
            const double z = bounds->lower[i] + (bounds->upper[i] - bounds->lower[i]) * share;
            x[cell] = bounds->is_log[i] ? exp(M_LN10 * z) : z;
            factors[row] += log(share * (1 - share)) + map->tilt[i] * x[cell];
            if (bounds->is_log[i]) factors[row] += M_LN10 * z;
        }
    }
}

void slopes_by_logits(const Unbounding *map, const double *v, const double *x, const double *by_x,
                      double *into) {
    const Bounds *bounds = map->bounds;
    for (int i = 0; i < bounds->n; i++) {
        const double share = logistic(v[i]);
        const double slope = map->tilt[i] - (by_x ? by_x[i] : 0);
        const double by_z = bounds->is_log[i] ? M_LN10 * (slope * x[i] + 1) : slope;
        const double z_by_v = (bounds->upper[i] - bounds->lower[i]) * share * (1 - share);
        into[i] = by_z * z_by_v + 1 - 2 * share;
    }
}

/* Returns whether there is a gradient. A loose simulation may fail where a tight one does not. */
static int evaluate_at(const Target *target, const double *x) {
    Workspace *workspace = target->workspace;
    const Columns *columns = workspace->likelihood->columns;
    for (int i = 0; i < columns->n_searched; i++) workspace->full[columns->parameter[i]] = x[i];
    for (Accuracy accuracy = target->accuracy; accuracy <= FULL; accuracy++) {
        if (evaluate(workspace, target->simulator, 0, accuracy, target->wanted, target->evaluation))
            return 1;
        if (workspace->status == NO_MEMORY) break;
    }
    return 0;
}

int64_t log_density_of(uint64_t n, const double *w, double *gradient, double *value,
                       void *context) {
    const Target *target = context;
    if (target->workspace->status == NO_MEMORY) return 1;
    double *v = target->spare;
    double *x = v + n;
    double *by_v = x + n;
    for (size_t i = 0; i < n; i++) v[i] = target->origin[i] + dot(n, target->root + i * n, w);
    place_in_box(target->map, 1, v, x, value);
    if (!isfinite(*value)) return 1;
    const int has_slopes = evaluate_at(target, x);
    *value -= target->evaluation->value;
    if (!isfinite(*value)) return 1;
    /* Any gradient leaves the posterior right, since the value decides what is accepted. */
    slopes_by_logits(target->map, v, x, has_slopes ? target->workspace->gradient : NULL, by_v);
    clear(n, gradient);
    for (size_t i = 0; i < n; i++) add_multiple(n, by_v[i], target->root + i * n, gradient);
    return 0;
}

int64_t keep_position(uint64_t n, uint64_t n_kept, const double *w, double *kept, void *target) {
    (void)target;
    copy(n, w, kept);
    return n == n_kept ? 0 : -1;
}
