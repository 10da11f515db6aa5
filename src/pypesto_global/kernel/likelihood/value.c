/* From a simulation to the value. */

#include "scratch.h"

/* per accuracy, where the weights of a scale depend on the sigmas */
static const int PASSES[] = {3, 6, 40};

void set_values(Workspace *workspace) {
    const Parameters *parameters = workspace->likelihood->parameters;
    for (int p = 0; p < parameters->count; p++) {
        const double log_of_base = parameters->log_of_base[p];
        workspace->values[p] =
            log_of_base ? exp(workspace->full[p] * log_of_base) : workspace->full[p];
    }
}

INLINE double y_of(const Workspace *workspace, int i) {
    const Rows *rows = workspace->likelihood->rows;
    return workspace->values[rows->scale[i]] * workspace->observations.h[i]
           + workspace->values[rows->offset[i]];
}

INLINE double deviation_of(const Workspace *workspace, int i, double y) {
    const Rows *rows = workspace->likelihood->rows;
    const double target = workspace->scratch->target[i];
    const double log_threshold = workspace->log_thresholds ? workspace->log_thresholds[i] : 0;
    const double e = emphasis_of(workspace, i);
    if (log_threshold)
        return e * hypot(target, log_threshold)
               * (asinh(y / log_threshold) - asinh(target / log_threshold));
    if (is_under_floor(rows, i, y)) y = CENSORED_FLOOR;
    return e * ((rows->per_log[i] ? log(y) * rows->per_log[i] : y) - target);
}

/* Leaves in `sd` the noise scales at sigma = 1. */
static void predict(Workspace *workspace, double *restrict deviations) {
    const Rows *rows = workspace->likelihood->rows;
    const double *c = workspace->observations.c;
    for (int i = 0; i < rows->count; i++) {
        workspace->y[i] = y_of(workspace, i);
        workspace->sd[i] = rows->is_tied[i] ? c[i] * workspace->values[rows->scale[i]] : c[i];
        deviations[i] = deviation_of(workspace, i, workspace->y[i]);
    }
}

static void solve_and_predict(Workspace *workspace, Accuracy accuracy, double *deviations) {
    const Likelihood *l = workspace->likelihood;
    const ClosedForms *closed = l->closed;
    for (int k = 0; k < closed->count; k++) workspace->values[closed->index[k]] = 1;
    for (int pass = 0; pass < (closed->is_coupled ? PASSES[accuracy] : 1); pass++) {
        if (l->columns->count > l->columns->n_searched) solve_means(workspace, pass == 0);
        predict(workspace, deviations);
        solve_sigmas(workspace, deviations);
    }
    for (int k = 0; k < closed->count; k++) {
        const int p = closed->index[k];
        const double log_of_base = l->parameters->log_of_base[p];
        const double value =
            log_of_base ? log(workspace->values[p]) / log_of_base : workspace->values[p];
        workspace->full[p] = clip(value, l->parameters->lower[p], l->parameters->upper[p]);
    }
}

/* The mean squared residual, above a floor at which integration error is all that is left. */
static double unit_of(const Workspace *workspace, double squares) {
    const Scratch *scratch = workspace->scratch;
    if (squares < 1e-3 * scratch->n_data)
        for (int i = 0; i < workspace->likelihood->rows->count; i++)
            squares += 1e-11 * square(scratch->target[i] / workspace->sd[i]);
    return squares > 0 ? squares / scratch->n_data : 1;
}

static void add_up_rows(Workspace *workspace, Evaluation *into) {
    const Rows *rows = workspace->likelihood->rows;
    double value = workspace->scratch->constant;
    double squares = 0;
    double product = 1; /* of noise scales, so that one logarithm serves many rows */
    workspace->penalty = 0;
    for (int i = 0; i < rows->count; i++) {
        const int kind = rows->kind[i];
        if (kind == LIMIT) {
            const double excess =
                workspace->y[i] - clip(workspace->y[i], rows->low[i], rows->high[i]);
            const int is_open = rows->low[i] == -INFINITY && rows->high[i] == INFINITY;
            into->deviations[i] = is_open ? 0 : excess; /* even where it is undefined */
            workspace->penalty += 0.5 * square(into->deviations[i] / workspace->sd[i]);
            continue;
        }
        workspace->sd[i] *= workspace->values[rows->sigma[i]];
        const double sd = workspace->sd[i];
        const double r = into->deviations[i] / sd;
        if (!(sd > 0)) value = NAN;
        if (kind == CENSORED) {
            const double low = rows->low[i] / sd - r;
            value += censored_term(low, rows->high[i] / sd - r, rows->noise[i]).value;
            continue;
        }
        squares += r * r;
        value += rows->noise[i]->misfit(r);
        product *= sd;
        if (product > 1e-100 && product < 1e100) continue;
        value += log(product);
        product = 1;
    }
    into->value = value + log(product) + workspace->penalty;
    into->unit = unit_of(workspace, squares);
}

static void begin_evaluation(const Workspace *workspace, Evaluation *into) {
    const Parameters *parameters = workspace->likelihood->parameters;
    for (int k = 0; k < parameters->n_free; k++)
        into->point[k] = workspace->full[parameters->free_index[k]];
    into->value = INFINITY;
    into->squares = NAN;
    into->n_rows = workspace->likelihood->rows->count;
}

void score(Workspace *workspace, int solves, Accuracy accuracy, Evaluation *into) {
    const Likelihood *l = workspace->likelihood;
    if (solves && l->closed->count)
        solve_and_predict(workspace, accuracy, into->deviations);
    else
        predict(workspace, into->deviations);
    begin_evaluation(workspace, into);
    add_up_rows(workspace, into);
    for (int k = 0; k < l->n_priors; k++)
        into->value += prior_term(l->priors + k, workspace->full[l->priors[k].parameter]).value;
    if (!isfinite(into->value)) into->value = INFINITY;
}

Task task_of(const Workspace *workspace, const Simulator *simulator, Accuracy accuracy) {
    return (Task){
        .values = workspace->values,
        .tolerances = simulator->tolerances + accuracy,
        .cancelled = simulator->cancelled,
    };
}

int evaluate(Workspace *workspace, const Simulator *simulator, int solves, Accuracy accuracy,
             Derivatives wanted, Evaluation *into) {
    Task task = task_of(workspace, simulator, accuracy);
    task.is_sensitive = wanted == WITH_GRADIENT || wanted == WITH_HESSIAN;
    set_values(workspace);
    if (!simulate_in_pieces(workspace, simulator, &task)) {
        begin_evaluation(workspace, into);
        return 0;
    }
    score(workspace, solves, accuracy, into);
    if (wanted == VALUE_ONLY || into->value == INFINITY) return 0;
    if (wanted == BY_ADJOINTS) return adjoint_gradient(workspace, simulator, accuracy, into);
    return differentiate(workspace, into, wanted == WITH_HESSIAN);
}
