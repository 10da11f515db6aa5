/* The gradient and the Gauss-Newton Hessian. */

#include "scratch.h"

/* Adds `factor` times the slopes of the row's deviation, by the linear values of its block. */
INLINE void add_mean_slopes(const Workspace *workspace, int run, int i, double factor,
                            double *into) {
    const Likelihood *l = workspace->likelihood;
    const Columns *columns = l->columns;
    const Observations *seen = &workspace->observations;
    const double slope = factor * deviation_by_y(workspace, i);
    const double by_h = slope * workspace->values[l->rows->scale[i]];
    add_multiple(columns->n_simulated[run], by_h, seen->dh + cell_of(l->layout, run, i), into);
    if (columns->scale_place[i] >= 0) into[columns->scale_place[i]] += slope * seen->h[i];
    if (columns->offset_place[i] >= 0) into[columns->offset_place[i]] += slope;
}

/* The same for log(sd). */
INLINE void add_noise_slopes(const Workspace *workspace, int run, int i, double factor,
                             double *into) {
    const Likelihood *l = workspace->likelihood;
    const Columns *columns = l->columns;
    const Observations *seen = &workspace->observations;
    if (l->layout->computes_noise[i]) {
        const double *dc = seen->dc + cell_of(l->layout, run, i);
        add_multiple(columns->n_simulated[run], factor / seen->c[i], dc, into);
    }
    if (columns->sigma_place[i] >= 0)
        into[columns->sigma_place[i]] += factor / workspace->values[l->rows->sigma[i]];
    if (l->rows->is_tied[i] && columns->scale_place[i] >= 0)
        into[columns->scale_place[i]] += factor / workspace->values[l->rows->scale[i]];
}

/* Of the runs from `run` to before `end`, which have the same columns. */
static void add_gram(Workspace *workspace, int run, int end, const double *blocks, double factor) {
    const Likelihood *l = workspace->likelihood;
    const int *columns = l->columns->of_block + l->columns->first[run];
    const int width = block_width(l->columns, run);
    const int stride = block_stride(l->columns, run);
    const int n_rows = l->layout->first_row[end] - l->layout->first_row[run];
    const size_t size = l->columns->count;
    gram_matrix(l->blas, workspace->crew, blocks + workspace->scratch->block_begins[run], n_rows,
                stride, workspace->scratch->gram);
    for (int a = 0; a < width; a++) {
        for (int b = 0; b <= a; b++) {
            const double cell = factor * workspace->scratch->gram[(size_t)a * stride + b];
            workspace->hessian[columns[a] * size + columns[b]] += cell;
            if (a != b) workspace->hessian[columns[b] * size + columns[a]] += cell;
        }
    }
}

/* Where no c is simulated, log(sd) depends on two parameters at most, and needs no dense block. */
static void add_sparse_noise(Workspace *workspace, int run, int i, double weight) {
    const Likelihood *l = workspace->likelihood;
    const int *columns = l->columns->of_block + l->columns->first[run];
    const int tied = l->rows->is_tied[i] ? l->columns->scale_place[i] : -1;
    const int places[] = {l->columns->sigma_place[i], tied};
    const double values[] = {workspace->values[l->rows->sigma[i]],
                             workspace->values[l->rows->scale[i]]};
    for (int a = 0; a < 2; a++) {
        if (places[a] < 0) continue;
        double *row = workspace->hessian + (size_t)columns[places[a]] * l->columns->count;
        for (int b = 0; b < 2; b++)
            if (places[b] >= 0) row[columns[places[b]]] += weight / (values[a] * values[b]);
    }
}

typedef struct {
    const double *deviations;
    int with_jacobian;
} Wanted;

/* Its sum is the gradient. */
WIDE static void differentiate_rows(const Workspace *workspace, const Stretch *stretch,
                                    const void *context) {
    const Wanted *wanted = context;
    const Scratch *scratch = workspace->scratch;
    const int run = stretch->run;
    const size_t stride = block_stride(workspace->likelihood->columns, run);
    for (int i = stretch->first; i < stretch->end; i++) {
        const Term term = term_of(workspace, i, wanted->deviations[i]);
        const size_t cell = stretch->first_cell + (i - stretch->first) * stride;
        const int with_noise = wanted->with_jacobian && scratch->has_noise_slopes;
        workspace->weights[i] = (term.curvature == 1 ? 1 : sqrt(term.curvature)) / workspace->sd[i];
        if (wanted->with_jacobian) clear(stride, scratch->jacobian + cell);
        if (with_noise) clear(stride, scratch->noise + cell);
        if (!term.curvature) continue;
        add_mean_slopes(workspace, run, i, term.by_mean / workspace->sd[i], stretch->sum);
        add_noise_slopes(workspace, run, i, term.by_log_scale, stretch->sum);
        if (wanted->with_jacobian)
            add_mean_slopes(workspace, run, i, workspace->weights[i], scratch->jacobian + cell);
        if (with_noise) add_noise_slopes(workspace, run, i, 1, scratch->noise + cell);
    }
}

static int have_same_columns(const Columns *columns, int one, int other) {
    return block_width(columns, one) == block_width(columns, other)
           && !memcmp(columns->of_block + columns->first[one],
                      columns->of_block + columns->first[other],
                      block_width(columns, one) * sizeof(int));
}

static void set_hessian(Workspace *workspace, double noise_weight) {
    const Likelihood *l = workspace->likelihood;
    const Scratch *scratch = workspace->scratch;
    clear((size_t)l->columns->count * l->columns->count, workspace->hessian);
    for (int run = 0, end = 1; run < l->layout->n_runs; run = end++) {
        while (end < l->layout->n_runs && have_same_columns(l->columns, run, end)) end++;
        add_gram(workspace, run, end, scratch->jacobian, 1);
        if (scratch->has_noise_slopes) add_gram(workspace, run, end, scratch->noise, noise_weight);
    }
    for (int run = 0; run < l->layout->n_runs && !scratch->has_noise_slopes; run++)
        for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++)
            if (workspace->weights[i]) add_sparse_noise(workspace, run, i, noise_weight);
}

/* Far from a fit, the curvature in log(sd) grows with the squared residuals. */
static double curvature_of_noise(const Workspace *workspace, const double *deviations) {
    const Rows *rows = workspace->likelihood->rows;
    double misfit = 0;
    for (int i = 0; i < rows->count; i++) {
        const double r = deviations[i] / workspace->sd[i];
        if (rows->kind[i] == MEASURED) misfit += r * rows->noise[i]->slope(r);
    }
    return 2 * fmax(1, misfit / workspace->scratch->n_data);
}

static void set_per_x(Workspace *workspace) {
    const Likelihood *l = workspace->likelihood;
    for (int a = 0; a < l->columns->count; a++) {
        const int p = l->columns->parameter[a];
        const double log_of_base = l->parameters->log_of_base[p];
        workspace->scratch->per_x[a] = log_of_base ? log_of_base * workspace->values[p] : 1;
    }
}

/* From the linear values to the parameters' own scales, and with the priors. */
int finish_derivatives(Workspace *workspace, int with_hessian) {
    const Likelihood *l = workspace->likelihood;
    const size_t size = l->columns->count;
    const double *per_x = workspace->scratch->per_x;
    double check = 0;
    set_per_x(workspace);
    for (size_t a = 0; a < size; a++) {
        workspace->gradient[a] *= per_x[a];
        check += workspace->gradient[a];
        if (!with_hessian) continue;
        for (size_t b = 0; b < size; b++) workspace->hessian[a * size + b] *= per_x[a] * per_x[b];
        check += workspace->hessian[a * size + a];
    }
    for (const Prior *prior = l->priors; prior < l->priors + l->n_priors; prior++) {
        if (prior->column < 0) continue;
        const PriorTerm term = prior_term(prior, workspace->full[prior->parameter]);
        workspace->gradient[prior->column] += term.slope;
        if (with_hessian) workspace->hessian[prior->column * (size + 1)] += fmax(term.curvature, 0);
        check += term.slope;
    }
    return isfinite(check);
}

int differentiate(Workspace *workspace, const Evaluation *at, int with_hessian) {
    const Wanted wanted = {at->deviations, with_hessian};
    sum_over_rows(workspace, differentiate_rows, &wanted, workspace->gradient);
    if (with_hessian) set_hessian(workspace, curvature_of_noise(workspace, at->deviations));
    if (!finish_derivatives(workspace, with_hessian)) return 0;
    if (with_hessian) project_out(workspace);
    return 1;
}

void dense_slopes(Workspace *workspace, double *mean, double *noise) {
    const Likelihood *l = workspace->likelihood;
    const Scratch *scratch = workspace->scratch;
    set_per_x(workspace);
    for (int run = 0; run < l->layout->n_runs; run++) {
        const int *columns = l->columns->of_block + l->columns->first[run];
        const int width = block_width(l->columns, run);
        for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++) {
            clear(width, scratch->in_block[0]);
            clear(width, scratch->in_block[1]);
            add_mean_slopes(workspace, run, i, 1, scratch->in_block[0]);
            add_noise_slopes(workspace, run, i, 1, scratch->in_block[1]);
            for (int k = 0; k < width; k++) {
                const size_t cell = (size_t)i * l->columns->count + columns[k];
                mean[cell] = scratch->in_block[0][k] * scratch->per_x[columns[k]];
                noise[cell] = scratch->in_block[1][k] * scratch->per_x[columns[k]];
            }
        }
    }
}
