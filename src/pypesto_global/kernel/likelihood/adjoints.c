/* The gradient by adjoints, whose cost does not grow with the parameters. */

#include "scratch.h"

/* From the slopes in `in_rows` to those by the linear value of each column. */
static int pull_back(Workspace *workspace, const Simulator *simulator, Accuracy accuracy,
                     double *into) {
    const Likelihood *l = workspace->likelihood;
    const Rows *rows = l->rows;
    const double *values = workspace->values;
    double *by_h = workspace->scratch->in_rows[0];
    double *by_c = workspace->scratch->in_rows[1];
    double *by_value = workspace->scratch->by_value;
    clear(l->parameters->count + 2, by_value);
    for (int i = 0; i < rows->count; i++) {
        if (!by_h[i] && !by_c[i]) continue; /* Such a row may be undefined. */
        const double by_y = by_h[i] * deviation_by_y(workspace, i);
        const double by_log_scale = by_c[i];
        by_h[i] = by_y * values[rows->scale[i]];
        by_c[i] = by_log_scale / workspace->observations.c[i];
        by_value[rows->scale[i]] += by_y * workspace->observations.h[i];
        by_value[rows->offset[i]] += by_y;
        by_value[rows->sigma[i]] += by_log_scale / values[rows->sigma[i]];
        if (rows->is_tied[i]) by_value[rows->scale[i]] += by_log_scale / values[rows->scale[i]];
    }
    const Pullback pullback = {by_h, by_c, by_value};
    Task task = task_of(workspace, simulator, accuracy);
    task.pullback = &pullback;
    task.is_sensitive = 1;
    const int has_finished = simulate_in_pieces(workspace, simulator, &task);
    for (int a = 0; a < l->columns->count; a++) into[a] = by_value[l->columns->parameter[a]];
    return has_finished;
}

int adjoint_gradient(Workspace *workspace, const Simulator *simulator, Accuracy accuracy,
                     const Evaluation *at) {
    for (int i = 0; i < at->n_rows; i++) {
        const Term term = term_of(workspace, i, at->deviations[i]);
        workspace->scratch->in_rows[0][i] = term.by_mean / workspace->sd[i];
        workspace->scratch->in_rows[1][i] = term.by_log_scale;
    }
    return pull_back(workspace, simulator, accuracy, workspace->gradient)
           && finish_derivatives(workspace, 0);
}
