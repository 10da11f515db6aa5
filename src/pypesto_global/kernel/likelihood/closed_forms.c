/* The best scale, offset and noise parameters for a simulation, within their bounds.
 *
 * With w = 1 / sd^2, data m and simulation h, summed over a parameter's n rows:
 *
 *   scale              sum(w h (m - offset)) / sum(w h^2)
 *   offset             sum(w (m - scale h)) / sum(w)
 *   scale, log data    exp(sum(w (log m - log h)) / sum(w))
 *   scale, tied noise  2A / (B + sqrt(B^2 + 4An)),  A = sum(w m^2), B = sum(w m h), w without it
 *   sigma              the p-th root of the mean of |deviation / c|^p, with its distribution's p
 *
 * Each is a convex problem in one variable, so clipping to the bounds is exact. A scale and an
 * offset with the same rows are solved together. */

#include "scratch.h"

#define TINY 1e-300

static double *sums_of(const Workspace *workspace, int parameter) {
    return workspace->scratch->sums + N_SUMS * parameter;
}

static void clear_sums(const Workspace *workspace) {
    const ClosedForms *closed = workspace->likelihood->closed;
    for (int k = 0; k < closed->count; k++) clear(N_SUMS, sums_of(workspace, closed->index[k]));
}

static double set_within_bounds(Workspace *workspace, int p, double value) {
    const Parameters *parameters = workspace->likelihood->parameters;
    workspace->values[p] = clip(value, parameters->linear_lower[p], parameters->linear_upper[p]);
    return workspace->values[p];
}

static double weight_of(const Workspace *workspace, int i) {
    const double sd =
        workspace->observations.c[i] * workspace->values[workspace->likelihood->rows->sigma[i]];
    return square(emphasis_of(workspace, i) / sd);
}

/* Returns whether the row has a paired scale. */
static int add_row(const Workspace *workspace, int i) {
    const Rows *rows = workspace->likelihood->rows;
    const int *kinds = workspace->likelihood->closed->kind;
    const int owner = kinds[rows->scale[i]] == SEARCHED ? rows->offset[i] : rows->scale[i];
    if (kinds[owner] == SEARCHED) return 0;
    const double w = weight_of(workspace, i);
    const double h = workspace->observations.h[i];
    const double m = rows->data[i];
    double *sum = sums_of(workspace, owner);
    switch (kinds[owner]) {
    case ALONE:
        sum[0] += w * h * (m - workspace->values[rows->offset[i]]);
        sum[1] += w * h * h;
        break;
    case PAIRED:
        sum[0] += w;
        sum[1] += w * h;
        sum[2] += w * m;
        break;
    case LOGGED:
        sum[0] += w * square(rows->per_log[i]) * log(m / h);
        sum[1] += w * square(rows->per_log[i]);
        break;
    case TIED:
        sum[0] += w * m * m;
        sum[1] += w * h * m;
        sum[2] += 1;
        break;
    case OFFSET:
        sum[0] += w * (m - h * workspace->values[rows->scale[i]]);
        sum[1] += w;
        break;
    }
    return kinds[owner] == PAIRED;
}

/* In a second pass, since a flat simulation would lose its spread to rounding in the first. */
static void add_spreads(const Workspace *workspace) {
    const Rows *rows = workspace->likelihood->rows;
    for (int i = 0; i < rows->count; i++) {
        if (workspace->likelihood->closed->kind[rows->scale[i]] != PAIRED) continue;
        double *sum = sums_of(workspace, rows->scale[i]);
        const double w = weight_of(workspace, i);
        const double centred = workspace->observations.h[i] - sum[1] / sum[0];
        sum[3] += w * centred * centred;
        sum[4] += w * centred * rows->data[i];
    }
}

static void solve_pair(Workspace *workspace, int p, const double *sum) {
    const double mean_h = sum[1] / sum[0];
    const double mean_m = sum[2] / sum[0];
    const double spread = sum[3] / sum[0];
    const double covariance = sum[4] / sum[0];
    const int partner = workspace->likelihood->closed->partner[p];
    const double scale = set_within_bounds(workspace, p, covariance / (spread + TINY));
    const double offset = set_within_bounds(workspace, partner, mean_m - scale * mean_h);
    const double product = covariance + mean_h * (mean_m - offset);
    set_within_bounds(workspace, p, product / (spread + square(mean_h) + TINY));
}

void solve_means(Workspace *workspace, int is_first_pass) {
    const ClosedForms *closed = workspace->likelihood->closed;
    int has_pairs = 0;
    clear_sums(workspace);
    for (int i = 0; i < workspace->likelihood->rows->count; i++) has_pairs |= add_row(workspace, i);
    if (has_pairs) add_spreads(workspace);
    for (int k = 0; k < closed->count; k++) {
        const int p = closed->index[k];
        const double *sum = sums_of(workspace, p);
        switch (closed->kind[p]) {
        case ALONE:
        case OFFSET: set_within_bounds(workspace, p, sum[0] / (sum[1] + TINY)); break;
        case LOGGED: set_within_bounds(workspace, p, exp(sum[0] / sum[1])); break;
        case PAIRED: solve_pair(workspace, p, sum); break;
        case TIED: {
            /* Before the sigmas are known, least squares is the better guess. */
            const double n = sum[2] * (is_first_pass ? 1e-12 : 1);
            const double root = sqrt(square(sum[1]) + 4 * sum[0] * n);
            set_within_bounds(workspace, p, 2 * sum[0] / (sum[1] + root));
            break;
        }
        }
    }
}

/* `sd` holds the noise scales at sigma = 1. */
void solve_sigmas(Workspace *workspace, const double *deviations) {
    const Rows *rows = workspace->likelihood->rows;
    const ClosedForms *closed = workspace->likelihood->closed;
    double total = 0;
    double count = 0;
    clear_sums(workspace);
    for (int i = 0; i < rows->count; i++) {
        const double relative = deviations[i] / workspace->sd[i];
        total += relative * rows->noise[i]->slope(relative);
        count++;
        if (i + 1 < rows->count && rows->sigma[i + 1] == rows->sigma[i]) continue;
        double *sum = sums_of(workspace, rows->sigma[i]);
        sum[0] += total;
        sum[1] += count;
        total = 0;
        count = 0;
    }
    for (int k = 0; k < closed->count; k++) {
        const int p = closed->index[k];
        const double *sum = sums_of(workspace, p);
        if (closed->kind[p] == SIGMA)
            set_within_bounds(workspace, p, pow(sum[0] / sum[1], 1 / closed->power[p]));
    }
}
