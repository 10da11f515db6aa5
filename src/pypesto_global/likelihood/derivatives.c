/* The gradient and the Gauss-Newton Hessian. Each run's rows form one dense block of the Jacobian,
 * over only the columns that they depend on. */

#include <math.h>
#include <string.h>

#include "likelihood.h"

static int padded(int width) { return (width + 3) / 4 * 4; }

/* Adds factor B'B to the Hessian, four by four cells at a time. */
static void add_gram(const Likelihood *l, const double *block, int n_rows, int width,
                     const int *columns, double factor) {
    const int stride = padded(width);
    for (int a = 0; a < stride; a += 4)
        for (int b = 0; b <= a; b += 4) {
            Four s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}, *into = (Four *)(l->gram + a * stride + b);
            for (const double *row = block; row < block + n_rows * stride; row += stride) {
                const Four right = *(const Four *)(row + b);
                s0 += row[a] * right, s1 += row[a + 1] * right;
                s2 += row[a + 2] * right, s3 += row[a + 3] * right;
            }
            into[0] = s0, into[stride / 4] = s1, into[stride / 2] = s2, into[stride / 4 * 3] = s3;
        }
    for (int a = 0; a < width; a++)
        for (int b = 0; b <= a; b++) {
            const double cell = factor * l->gram[a * stride + b];
            l->hessian[columns[a] * l->n_columns + columns[b]] += cell;
            if (a != b) l->hessian[columns[b] * l->n_columns + columns[a]] += cell;
        }
}

static inline Term term_of(const Likelihood *l, int i, double deviation) {
    const double sd = l->sd[i], r = deviation / sd;
    switch (l->kind[i]) {
    case NORMAL: return (Term){0, r, 1 - r * r, 1};
    case LAPLACE: return (Term){0, (r > 0) - (r < 0), 1 - fabs(r), 1 / fmax(fabs(r), 1e-3)};
    case LIMIT: return (Term){0, r, 0, r != 0 || l->low[i] == l->high[i]};
    default:
        return censored_term(l->low[i] / sd - r, l->high[i] / sd - r,
                             l->kind[i] == CENSORED_LAPLACE);
    }
}

/* By the linear values. Returns where the next block begins. */
static double *add_block(const Likelihood *l, int run, const double *deviations,
                         double noise_weight, double *block) {
    const Experiments *e = l->experiments;
    const Observations *seen = l->observations;
    const int *columns = l->block_column + l->first_column[run], first = e->first_row[run];
    const int width = l->first_column[run + 1] - l->first_column[run], stride = padded(width);
    const int n_rows = e->first_row[run + 1] - first, n_simulated = l->n_simulated[run];
    const int has_dense_noise = l->computes_noise;
    double gradient[stride + 1], curvature[stride + 1];
    memset(gradient, 0, sizeof gradient), memset(curvature, 0, sizeof curvature);
    memset(block, 0, n_rows * stride * sizeof(double));
    if (has_dense_noise) memset(l->noise, 0, n_rows * stride * sizeof(double));
    for (int n = 0; n < n_rows; n++) {
        const int i = first + n, cell = e->first_cell[run] + n * e->stride[run];
        const int sigma_place = l->sigma_place[i],
                  tied_place = l->is_tied[i] ? l->scale_place[i] : -1;
        const Term term = term_of(l, i, deviations[i]);
        const double root = term.curvature == 1 ? 1 : sqrt(term.curvature),
                     scale = l->values[l->scale[i]];
        const double weight = l->weight[i] = root / l->sd[i];
        const double slope = l->per_log[i] ? weight * l->per_log[i] / l->y[i] : weight;
        double *row = block + n * stride;
        for (int k = 0; k < n_simulated; k++) row[k] = slope * scale * seen->dh[cell + k];
        if (l->scale_place[i] >= 0) row[l->scale_place[i]] = slope * seen->h[i];
        if (l->offset_place[i] >= 0) row[l->offset_place[i]] = slope;
        if (root)
            add_multiple(width, root == 1 ? term.by_mean : term.by_mean / root, row, gradient);
        if (has_dense_noise) {
            row = l->noise + n * stride;
            if (e->computes_noise[i])
                add_multiple(n_simulated, 1 / seen->c[i], seen->dc + cell, row);
            if (sigma_place >= 0) row[sigma_place] = 1 / l->values[l->sigma[i]];
            if (tied_place >= 0) row[tied_place] = 1 / scale;
            add_multiple(width, term.by_log_scale, row, gradient);
            continue;
        }
        const double by_sigma = sigma_place >= 0 ? 1 / l->values[l->sigma[i]] : 0;
        if (sigma_place >= 0)
            gradient[sigma_place] += term.by_log_scale * by_sigma,
                curvature[sigma_place] += by_sigma * by_sigma;
        if (tied_place >= 0)
            gradient[tied_place] += term.by_log_scale / scale,
                curvature[tied_place] += 1 / (scale * scale);
        if (sigma_place >= 0 && tied_place >= 0) {
            l->hessian[columns[sigma_place] * l->n_columns + columns[tied_place]] +=
                noise_weight * by_sigma / scale;
            l->hessian[columns[tied_place] * l->n_columns + columns[sigma_place]] +=
                noise_weight * by_sigma / scale;
        }
    }
    for (int k = 0; k < width; k++) {
        l->gradient[columns[k]] += gradient[k];
        l->hessian[columns[k] * (l->n_columns + 1)] += noise_weight * curvature[k];
    }
    add_gram(l, block, n_rows, width, columns, 1);
    if (has_dense_noise) add_gram(l, l->noise, n_rows, width, columns, noise_weight);
    return block + n_rows * stride;
}

/* Of the linear value by the parameter on its own scale. */
static double stretch(const Likelihood *l, int column) {
    const int p = l->column_index[column];
    return l->log_of_base[p] ? l->log_of_base[p] * l->values[p] : 1;
}

static void forward(const Likelihood *l, double *b) {
    for (int a = 0; a < l->n_moving; a++) {
        const double *row = l->cholesky + a * l->n_moving;
        b[a] = (b[a] - dot(a, row, b)) * row[a];
    }
}

/* Variable projection. With L L' the Hessian of the solved means that are inside their bounds, a
 * row of `follow` is L^-1 times their coupling to one searched parameter. */
static void project_out(Likelihood *l) {
    const int n = l->n_searched, size = l->n_columns;
    int m = 0;
    for (int column = n; column < size; column++) {
        const int p = l->column_index[column];
        if (l->values[p] > l->linear_lower[p] && l->values[p] < l->linear_upper[p])
            l->moving[m++] = column;
    }
    if (!(l->n_moving = m)) return;
    for (int a = 0; a < m; a++) {
        double *row = l->cholesky + a * m;
        const double *cells = l->hessian + l->moving[a] * size;
        for (int b = 0; b < a; b++)
            row[b] =
                (cells[l->moving[b]] - dot(b, row, l->cholesky + b * m)) * l->cholesky[b * m + b];
        const double pivot = cells[l->moving[a]] * (1 + 1e-10) - dot(a, row, row);
        row[a] = pivot > 0 ? 1 / sqrt(pivot) : 0;
    }
    double *pull = l->follow + n * m;
    for (int a = 0; a < m; a++) pull[a] = l->gradient[l->moving[a]];
    forward(l, pull);
    for (int j = 0; j < n; j++) {
        double *row = l->follow + j * m;
        for (int a = 0; a < m; a++) row[a] = l->hessian[j * size + l->moving[a]];
        forward(l, row);
        l->gradient[j] -= dot(m, row, pull);
        for (int k = 0; k <= j; k++)
            l->hessian[k * size + j] = l->hessian[j * size + k] -= dot(m, row, l->follow + k * m);
    }
}

void add_derivatives(Likelihood *l, Evaluation *at) {
    const int size = l->n_columns;
    double misfit = 0, *stretches = l->stretch, check = 0, *block = l->jacobian;
    for (int i = 0; i < l->n_rows; i++) {
        const double r = at->deviations[i] / l->sd[i];
        misfit += l->kind[i] == NORMAL ? r * r : l->kind[i] == LAPLACE ? fabs(r) : 0;
    }
    memset(l->gradient, 0, size * sizeof(double));
    memset(l->hessian, 0, size * size * sizeof(double));
    /* Far from a fit, the curvature in log(sd) grows with the squared residuals. */
    for (int run = 0; run < l->experiments->n_runs; run++)
        block = add_block(l, run, at->deviations, 2 * fmax(1, misfit / l->n_data), block);
    for (int a = 0; a < size; a++) l->gradient[a] *= stretches[a] = stretch(l, a);
    for (int a = 0; a < size; a++) {
        for (int b = 0; b < size; b++) l->hessian[a * size + b] *= stretches[a] * stretches[b];
        check += l->hessian[a * size + a] + l->gradient[a];
    }
    if ((at->has_slopes = isfinite(check))) project_out(l);
}

void bend(const Likelihood *l, const Evaluation *base, const Evaluation *trial, const double *step,
          double *room, double *into) {
    const int n = l->n_searched, m = l->n_moving, size = l->n_columns;
    double *move = room, *pull = room + size, solved[m + 1];
    const double *row = l->jacobian;
    memset(room, 0, 2 * size * sizeof(double)), memset(solved, 0, sizeof solved);
    memcpy(move, step, n * sizeof(double));
    for (int j = 0; j < n; j++) add_multiple(m, -step[j], l->follow + j * m, solved);
    for (int a = m - 1; a >= 0; a--) {
        move[l->moving[a]] = solved[a] * l->cholesky[a * m + a];
        add_multiple(a, -move[l->moving[a]], l->cholesky + a * m, solved);
    }
    for (int run = 0; run < l->experiments->n_runs; run++) {
        const int *columns = l->block_column + l->first_column[run];
        const int width = l->first_column[run + 1] - l->first_column[run], stride = padded(width);
        double own[stride + 1], sum[stride + 1];
        memset(own, 0, sizeof own), memset(sum, 0, sizeof sum);
        for (int k = 0; k < width; k++) own[k] = move[columns[k]] * l->stretch[columns[k]];
        for (int i = l->experiments->first_row[run]; i < l->experiments->first_row[run + 1];
             i++, row += stride) {
            const double moved = l->weight[i] * (trial->deviations[i] - base->deviations[i]);
            add_multiple(stride, moved - dot(stride, row, own), row, sum);
        }
        for (int k = 0; k < width; k++) pull[columns[k]] += sum[k] * l->stretch[columns[k]];
    }
    for (int a = 0; a < m; a++) solved[a] = pull[l->moving[a]];
    forward(l, solved);
    for (int j = 0; j < n; j++) into[j] = pull[j] - dot(m, l->follow + j * m, solved);
}
