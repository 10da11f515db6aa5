#include "density.h"
#include "../vectors.h"

void leave_coordinates(const Coordinates *map, int n_rows, const double *z, double *x,
                       double *factors) {
    const Bounds *bounds = map->bounds;
    for (int row = 0; row < n_rows; row++) {
        factors[row] = 0;
        for (int i = 0; i < bounds->n; i++) {
            const size_t cell = (size_t)row * bounds->n + i;
            x[cell] = bounds->is_log[i] ? exp(M_LN10 * z[cell]) : z[cell];
            factors[row] += map->tilt[i] * x[cell] + (bounds->is_log[i] ? M_LN10 * z[cell] : 0);
        }
    }
}

void slopes_by_coordinates(const Coordinates *map, const double *x, const double *by_x,
                           double *into) {
    for (int i = 0; i < map->bounds->n; i++) {
        const double slope = map->tilt[i] - (by_x ? by_x[i] : 0);
        into[i] = map->bounds->is_log[i] ? M_LN10 * (slope * x[i] + 1) : slope;
    }
}

double density_of_target(void *context, const double *z, Accuracy accuracy, double *gradient) {
    const Target *target = context;
    Workspace *workspace = target->workspace;
    const Parameters *parameters = workspace->likelihood->parameters;
    const Derivatives wanted = gradient ? target->wanted : VALUE_ONLY;
    double factor;
    int has_slopes = 0;
    leave_coordinates(target->map, 1, z, target->x, &factor);
    for (int i = 0; i < parameters->n_free; i++) {
        const int p = parameters->free_index[i];
        workspace->full[p] = clip(target->x[i], parameters->lower[p], parameters->upper[p]);
    }
    for (; accuracy <= FULL; accuracy++) { /* A loose simulation may fail alone. */
        has_slopes =
            evaluate(workspace, target->simulator, 0, accuracy, wanted, target->evaluation);
        if (workspace->status == NO_MEMORY) return NAN;
        if (gradient ? has_slopes : target->evaluation->value < INFINITY) break;
    }
    /* Any gradient leaves the posterior right, since the value decides what is accepted. */
    if (gradient)
        slopes_by_coordinates(target->map, target->x, has_slopes ? workspace->gradient : NULL,
                              gradient);
    return factor - target->evaluation->value;
}
