/* The gradient and the Gauss-Newton Hessian. */

#include "scratch.h"

/* Without its value. */
INLINE Term term_of(const Room *room, int i, double deviation) {
    const Rows *rows = room->likelihood->rows;
    const double sd = room->sd[i];
    const double r = deviation / sd;
    switch (rows->kind[i]) {
    case NORMAL: return (Term){0, r, 1 - r * r, 1};
    case LAPLACE: return (Term){0, (r > 0) - (r < 0), 1 - fabs(r), 1 / fmax(fabs(r), 1e-3)};
    case LIMIT: return (Term){0, r, 0, r != 0 || rows->low[i] == rows->high[i]};
    }
    const int is_laplace = rows->kind[i] == CENSORED_LAPLACE;
    return censored_term(rows->low[i] / sd - r, rows->high[i] / sd - r, is_laplace);
}

INLINE size_t cell_of(const Layout *layout, int run, int i) {
    return layout->first_cell[run] + (size_t)(i - layout->first_row[run]) * layout->stride[run];
}

INLINE double deviation_by_y(const Room *room, int i) {
    const double per_log = room->likelihood->rows->per_log[i];
    return per_log ? per_log / room->y[i] : 1;
}

/* Adds `factor` times the slopes of the row's deviation, by the linear values of its block. */
INLINE void add_mean_slopes(const Room *room, int run, int i, double factor, double *into) {
    const Likelihood *l = room->likelihood;
    const Columns *columns = l->columns;
    const Observations *seen = &room->observations;
    const double slope = factor * deviation_by_y(room, i);
    const double by_h = slope * room->values[l->rows->scale[i]];
    add_multiple(columns->n_simulated[run], by_h, seen->dh + cell_of(l->layout, run, i), into);
    if (columns->scale_place[i] >= 0) into[columns->scale_place[i]] += slope * seen->h[i];
    if (columns->offset_place[i] >= 0) into[columns->offset_place[i]] += slope;
}

/* The same for log(sd). */
INLINE void add_noise_slopes(const Room *room, int run, int i, double factor, double *into) {
    const Likelihood *l = room->likelihood;
    const Columns *columns = l->columns;
    const Observations *seen = &room->observations;
    if (l->layout->computes_noise[i]) {
        const double *dc = seen->dc + cell_of(l->layout, run, i);
        add_multiple(columns->n_simulated[run], factor / seen->c[i], dc, into);
    }
    if (columns->sigma_place[i] >= 0)
        into[columns->sigma_place[i]] += factor / room->values[l->rows->sigma[i]];
    if (l->rows->is_tied[i] && columns->scale_place[i] >= 0)
        into[columns->scale_place[i]] += factor / room->values[l->rows->scale[i]];
}

static void add_gram(Room *room, int run, const double *block, double factor) {
    const Likelihood *l = room->likelihood;
    const int *columns = l->columns->of_block + l->columns->first[run];
    const int width = block_width(l->columns, run);
    const int stride = block_stride(l->columns, run);
    const int n_rows = l->layout->first_row[run + 1] - l->layout->first_row[run];
    const size_t size = l->columns->count;
    gram_matrix(l->lapack, block, n_rows, stride, room->scratch->gram);
    for (int a = 0; a < width; a++) {
        for (int b = 0; b <= a; b++) {
            const double cell = factor * room->scratch->gram[(size_t)a * stride + b];
            room->hessian[columns[a] * size + columns[b]] += cell;
            if (a != b) room->hessian[columns[b] * size + columns[a]] += cell;
        }
    }
}

/* Where no c is simulated, log(sd) depends on two parameters at most, and needs no dense block. */
static void add_sparse_noise(Room *room, int run, int i, double weight) {
    const Likelihood *l = room->likelihood;
    const int *columns = l->columns->of_block + l->columns->first[run];
    const int tied = l->rows->is_tied[i] ? l->columns->scale_place[i] : -1;
    const int places[] = {l->columns->sigma_place[i], tied};
    const double values[] = {room->values[l->rows->sigma[i]], room->values[l->rows->scale[i]]};
    for (int a = 0; a < 2; a++) {
        if (places[a] < 0) continue;
        double *row = room->hessian + (size_t)columns[places[a]] * l->columns->count;
        for (int b = 0; b < 2; b++)
            if (places[b] >= 0) row[columns[places[b]]] += weight / (values[a] * values[b]);
    }
}

WIDE static void add_to_gradient(Room *room, int run, const double *deviations) {
    const Likelihood *l = room->likelihood;
    const int *columns = l->columns->of_block + l->columns->first[run];
    const int width = block_width(l->columns, run);
    double *gradient = room->scratch->in_block[0];
    clear(width, gradient);
    for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++) {
        const Term term = term_of(room, i, deviations[i]);
        room->weights[i] = (term.curvature == 1 ? 1 : sqrt(term.curvature)) / room->sd[i];
        if (!term.curvature) continue;
        add_mean_slopes(room, run, i, term.by_mean / room->sd[i], gradient);
        add_noise_slopes(room, run, i, term.by_log_scale, gradient);
    }
    for (int k = 0; k < width; k++) room->gradient[columns[k]] += gradient[k];
}

/* Returns where the next block begins. */
WIDE static double *add_to_hessian(Room *room, int run, double noise_weight, double *block) {
    const Likelihood *l = room->likelihood;
    const Scratch *scratch = room->scratch;
    const int first = l->layout->first_row[run];
    const int n_rows = l->layout->first_row[run + 1] - first;
    const size_t stride = block_stride(l->columns, run);
    clear(n_rows * stride, block);
    if (scratch->has_noise_slopes) clear(n_rows * stride, scratch->noise);
    for (int n = 0; n < n_rows; n++) {
        const int i = first + n;
        if (!room->weights[i]) continue;
        add_mean_slopes(room, run, i, room->weights[i], block + n * stride);
        if (scratch->has_noise_slopes)
            add_noise_slopes(room, run, i, 1, scratch->noise + n * stride);
        else
            add_sparse_noise(room, run, i, noise_weight);
    }
    add_gram(room, run, block, 1);
    if (scratch->has_noise_slopes) add_gram(room, run, scratch->noise, noise_weight);
    return block + n_rows * stride;
}

/* Far from a fit, the curvature in log(sd) grows with the squared residuals. */
static double curvature_of_noise(const Room *room, const double *deviations) {
    const Rows *rows = room->likelihood->rows;
    double misfit = 0;
    for (int i = 0; i < rows->count; i++) {
        const double r = deviations[i] / room->sd[i];
        if (rows->kind[i] == NORMAL) misfit += r * r;
        if (rows->kind[i] == LAPLACE) misfit += fabs(r);
    }
    return 2 * fmax(1, misfit / room->scratch->n_data);
}

static void set_stretch(Room *room) {
    const Likelihood *l = room->likelihood;
    for (int a = 0; a < l->columns->count; a++) {
        const int p = l->columns->parameter[a];
        const double log_of_base = l->parameters->log_of_base[p];
        room->scratch->stretch[a] = log_of_base ? log_of_base * room->values[p] : 1;
    }
}

/* From the linear values to the parameters' own scales, and with the priors. */
static int finish(Room *room, int with_hessian) {
    const Likelihood *l = room->likelihood;
    const size_t size = l->columns->count;
    const double *stretch = room->scratch->stretch;
    double check = 0;
    set_stretch(room);
    for (size_t a = 0; a < size; a++) {
        room->gradient[a] *= stretch[a];
        check += room->gradient[a];
        if (!with_hessian) continue;
        for (size_t b = 0; b < size; b++) room->hessian[a * size + b] *= stretch[a] * stretch[b];
        check += room->hessian[a * size + a];
    }
    for (const Prior *prior = l->priors; prior < l->priors + l->n_priors; prior++) {
        if (prior->column < 0) continue;
        const PriorTerm term = prior_term(prior, room->full[prior->parameter]);
        room->gradient[prior->column] += term.slope;
        if (with_hessian) room->hessian[prior->column * (size + 1)] += fmax(term.curvature, 0);
        check += term.slope;
    }
    return isfinite(check);
}

int differentiate(Room *room, const Evaluation *at, int with_hessian) {
    const Likelihood *l = room->likelihood;
    const size_t size = l->columns->count;
    clear(size, room->gradient);
    for (int run = 0; run < l->layout->n_runs; run++) add_to_gradient(room, run, at->deviations);
    if (with_hessian) {
        const double noise_weight = curvature_of_noise(room, at->deviations);
        double *block = room->scratch->jacobian;
        clear(size * size, room->hessian);
        for (int run = 0; run < l->layout->n_runs; run++)
            block = add_to_hessian(room, run, noise_weight, block);
    }
    if (!finish(room, with_hessian)) return 0;
    if (with_hessian) project_out(room);
    return 1;
}

/* The simulator takes the slopes by h and c back to its parameters. */
int pull_back(Room *room, const Simulator *simulator, Task task, const Evaluation *at) {
    const Likelihood *l = room->likelihood;
    const Rows *rows = l->rows;
    const double *values = room->values;
    double *by_h = room->scratch->in_rows[0];
    double *by_c = room->scratch->in_rows[1];
    double *by_value = room->scratch->by_value;
    clear(l->parameters->count + 2, by_value);
    for (int i = 0; i < rows->count; i++) {
        const Term term = term_of(room, i, at->deviations[i]);
        const double by_y = term.by_mean / room->sd[i] * deviation_by_y(room, i);
        by_h[i] = by_y * values[rows->scale[i]];
        by_c[i] = term.by_log_scale / room->observations.c[i];
        if (!term.curvature) continue;
        by_value[rows->scale[i]] += by_y * room->observations.h[i];
        by_value[rows->offset[i]] += by_y;
        by_value[rows->sigma[i]] += term.by_log_scale / values[rows->sigma[i]];
        if (rows->is_tied[i])
            by_value[rows->scale[i]] += term.by_log_scale / values[rows->scale[i]];
    }
    const Pullback pullback = {by_h, by_c, by_value};
    task.pullback = &pullback;
    task.is_sensitive = 1;
    room->status = simulator->simulate(simulator->experiments, &task, &room->observations);
    for (int a = 0; a < l->columns->count; a++)
        room->gradient[a] = by_value[l->columns->parameter[a]];
    return room->status == FINISHED && finish(room, 0);
}

void dense_slopes(Room *room, double *mean, double *noise) {
    const Likelihood *l = room->likelihood;
    const Scratch *scratch = room->scratch;
    set_stretch(room);
    for (int run = 0; run < l->layout->n_runs; run++) {
        const int *columns = l->columns->of_block + l->columns->first[run];
        const int width = block_width(l->columns, run);
        for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++) {
            clear(width, scratch->in_block[0]);
            clear(width, scratch->in_block[1]);
            add_mean_slopes(room, run, i, 1, scratch->in_block[0]);
            add_noise_slopes(room, run, i, 1, scratch->in_block[1]);
            for (int k = 0; k < width; k++) {
                const size_t cell = (size_t)i * l->columns->count + columns[k];
                mean[cell] = scratch->in_block[0][k] * scratch->stretch[columns[k]];
                noise[cell] = scratch->in_block[1][k] * scratch->stretch[columns[k]];
            }
        }
    }
}
