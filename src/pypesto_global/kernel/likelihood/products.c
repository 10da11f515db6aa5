/* Products with the Jacobian and its transpose, whose cost does not grow with the parameters. */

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
    workspace->status =
        simulator->simulate(simulator->experiments, &task, &workspace->observations);
    for (int a = 0; a < l->columns->count; a++) into[a] = by_value[l->columns->parameter[a]];
    return workspace->status == FINISHED;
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

/* How a row's deviation and log(sd) move along the direction, times the Hessian's weights. */
static void weigh_row(Workspace *workspace, int i, size_t cell, double deviation,
                      double noise_weight) {
    const Likelihood *l = workspace->likelihood;
    const Observations *seen = &workspace->observations;
    const double *values = workspace->values;
    const double *direction = workspace->scratch->direction;
    const int scale = l->rows->scale[i];
    const int sigma = l->rows->sigma[i];
    const double weight = term_of(workspace, i, deviation).curvature / square(workspace->sd[i]);
    const double of_y = values[scale] * seen->dh[cell] + direction[scale] * seen->h[i]
                        + direction[l->rows->offset[i]];
    double of_noise = direction[sigma] / values[sigma];
    if (l->layout->computes_noise[i]) of_noise += seen->dc[cell] / seen->c[i];
    if (l->rows->is_tied[i]) of_noise += direction[scale] / values[scale];
    workspace->scratch->in_rows[0][i] = weight ? weight * deviation_by_y(workspace, i) * of_y : 0;
    workspace->scratch->in_rows[1][i] = weight ? noise_weight * of_noise : 0;
}

int hessian_product(Workspace *workspace, const Simulator *simulator, Accuracy accuracy,
                    const Evaluation *at, const double *vector, double *into) {
    const Likelihood *l = workspace->likelihood;
    const Scratch *scratch = workspace->scratch;
    const int n = l->columns->n_searched;
    set_stretch(workspace);
    for (int a = 0; a < n; a++)
        scratch->direction[l->columns->parameter[a]] = vector[a] * scratch->stretch[a];
    Task task = task_of(workspace, simulator, accuracy);
    task.direction = scratch->direction;
    task.is_sensitive = 1;
    workspace->status =
        simulator->simulate(simulator->experiments, &task, &workspace->observations);
    if (workspace->status != FINISHED) return 0;

    const double noise_weight = curvature_of_noise(workspace, at->deviations);
    for (int run = 0; run < l->layout->n_runs; run++)
        for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++)
            weigh_row(workspace, i, cell_of(l->layout, run, i), at->deviations[i], noise_weight);
    if (!pull_back(workspace, simulator, accuracy, scratch->in_columns[0])) return 0;

    for (int a = 0; a < n; a++) into[a] = scratch->in_columns[0][a] * scratch->stretch[a];
    for (const Prior *prior = l->priors; prior < l->priors + l->n_priors; prior++) {
        if (prior->column < 0) continue;
        const double curvature = prior_term(prior, workspace->full[prior->parameter]).curvature;
        into[prior->column] += fmax(curvature, 0) * vector[prior->column];
    }
    return isfinite(dot(n, into, into));
}
