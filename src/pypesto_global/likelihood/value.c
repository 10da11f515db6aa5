/* From a simulation to the value, with the parameters that have a closed form. */

#include <math.h>
#include <string.h>

#include "likelihood.h"

#define TINY 1e-300
#define EACH_ROW for (int i = 0; i < l->n_rows; i++)
enum { N_SUMS = 5 };

static double *sums_of(const Likelihood *l, int parameter) { return l->sums + N_SUMS * parameter; }

static void clear_sums(const Likelihood *l) {
    for (int k = 0; k < l->n_closed; k++)
        memset(sums_of(l, l->closed_index[k]), 0, N_SUMS * sizeof(double));
}

static double set_within_bounds(const Likelihood *l, int p, double value) {
    return l->values[p] = clip(value, l->linear_lower[p], l->linear_upper[p]);
}

static void solve_means(const Likelihood *l, int is_first_pass) {
    const double *h = l->observations->h, *c = l->observations->c, *m = l->data,
                 *values = l->values;
    int has_pairs = 0;
    clear_sums(l);
    EACH_ROW {
        const int kind = l->closed_kind[l->scale[i]];
        if (!kind && l->closed_kind[l->offset[i]] != OFFSET) continue;
        const double sd = c[i] * values[l->sigma[i]], w = 1 / (sd * sd);
        double *sum = sums_of(l, kind ? l->scale[i] : l->offset[i]);
        switch (kind) {
        case ALONE:
            sum[0] += w * h[i] * (m[i] - values[l->offset[i]]), sum[1] += w * h[i] * h[i];
            break;
        case PAIRED: sum[0] += w, sum[1] += w * h[i], sum[2] += w * m[i], has_pairs = 1; break;
        case LOGGED: {
            const double weight = w * l->per_log[i] * l->per_log[i];
            sum[0] += weight * log(m[i] / h[i]), sum[1] += weight;
            break;
        }
        case TIED: sum[0] += w * m[i] * m[i], sum[1] += w * h[i] * m[i], sum[2] += 1; break;
        default: sum[0] += w * (m[i] - h[i] * values[l->scale[i]]), sum[1] += w;
        }
    }
    if (has_pairs) EACH_ROW {
            if (l->closed_kind[l->scale[i]] != PAIRED) continue;
            double *sum = sums_of(l, l->scale[i]);
            const double sd = c[i] * values[l->sigma[i]], centred = h[i] - sum[1] / sum[0];
            sum[3] += centred * centred / (sd * sd), sum[4] += centred * m[i] / (sd * sd);
        }
    for (int k = 0; k < l->n_closed; k++) {
        const int p = l->closed_index[k], kind = l->closed_kind[p];
        const double *sum = sums_of(l, p);
        if (kind == ALONE || kind == OFFSET) set_within_bounds(l, p, sum[0] / (sum[1] + TINY));
        if (kind == LOGGED) set_within_bounds(l, p, exp(sum[0] / sum[1]));
        if (kind == TIED) {
            const double n = sum[2] * (is_first_pass ? 1e-12 : 1);
            set_within_bounds(l, p, 2 * sum[0] / (sum[1] + sqrt(sum[1] * sum[1] + 4 * sum[0] * n)));
        }
        if (kind == PAIRED) {
            const double mean_h = sum[1] / sum[0], mean_m = sum[2] / sum[0];
            const double spread = sum[3] / sum[0], covariance = sum[4] / sum[0];
            const double scale = set_within_bounds(l, p, covariance / (spread + TINY));
            const double offset = set_within_bounds(l, l->partner[p], mean_m - scale * mean_h);
            set_within_bounds(l, p,
                              (covariance + mean_h * (mean_m - offset))
                                  / (spread + mean_h * mean_h + TINY));
        }
    }
}

/* Leaves in `sd` the noise scales at sigma = 1. */
static void deviate_and_solve_sigmas(const Likelihood *l, double *restrict deviations) {
    const double *h = l->observations->h, *c = l->observations->c, *values = l->values;
    double *restrict y = l->y, *restrict sd = l->sd, total = 0, count = 0;
    clear_sums(l);
    EACH_ROW {
        const double scale = values[l->scale[i]];
        y[i] = scale * h[i] + values[l->offset[i]];
        sd[i] = l->is_tied[i] ? c[i] * scale : c[i];
        deviations[i] = (l->per_log[i] ? log(y[i]) * l->per_log[i] : y[i]) - l->target[i];
        const double relative = deviations[i] / sd[i];
        total += l->kind[i] == NORMAL ? relative * relative : fabs(relative), count++;
        if (i + 1 < l->n_rows && l->sigma[i + 1] == l->sigma[i]) continue;
        sums_of(l, l->sigma[i])[0] += total, sums_of(l, l->sigma[i])[1] += count;
        total = count = 0;
    }
    for (int k = 0; k < l->n_closed; k++) {
        const int p = l->closed_index[k];
        const double mean = sums_of(l, p)[0] / sums_of(l, p)[1];
        if (l->closed_kind[p] >= SIGMA)
            set_within_bounds(l, p, l->closed_kind[p] == SIGMA ? sqrt(mean) : mean);
    }
}

static double log_cdf(double z, int is_laplace) {
    if (is_laplace) return z < 0 ? z - M_LN2 : log1p(-0.5 * exp(-z));
    if (z > -30) return log(0.5 * erfc(-z * M_SQRT1_2));
    return -0.5 * z * z - log(-z * sqrt(2 * M_PI)) - 1 / (z * z);
}

Term censored_term(double low, double high, int is_laplace) {
    const int flip = low > -high;
    const double near = log_cdf(flip ? -low : high, is_laplace),
                 far = log_cdf(flip ? -high : low, is_laplace);
    Term term = {-near - log1p(-exp(far - near))};
    for (int sign = -1; sign <= 1; sign += 2) {
        const double end = sign < 0 ? low : high;
        if (!isfinite(end)) continue;
        const double log_density =
            is_laplace ? -fabs(end) - M_LN2 : -0.5 * (end * end + log(2 * M_PI));
        const double density = sign * exp(log_density + term.value);
        term.by_mean += density, term.by_log_scale += end * density;
        term.curvature += density * (is_laplace ? copysign(1, end) : end);
    }
    term.curvature = fmax(term.curvature + term.by_mean * term.by_mean, 1e-12);
    return term;
}

static double prior_term(const Likelihood *l, int k, double *slopes) {
    const double x = l->full[l->prior_index[k]], *a = l->parabola + 4 * k, d = x - a[0];
    if (isnan(d)) return l->prior(k, x, slopes);
    if (slopes) slopes[0] = a[2] + 2 * a[3] * d, slopes[1] = 2 * a[3];
    return a[1] + d * (a[2] + d * a[3]);
}

static void score(const Likelihood *l, Evaluation *into) {
    double value = l->constant, squares = 0, product = 1, *restrict deviations = into->deviations;
    EACH_ROW {
        if (l->kind[i] == LIMIT) {
            deviations[i] = l->y[i] - clip(l->y[i], l->low[i], l->high[i]);
            value += 0.5 * (deviations[i] / l->sd[i]) * (deviations[i] / l->sd[i]);
            continue;
        }
        const double sd = l->sd[i] *= l->values[l->sigma[i]], r = deviations[i] / sd;
        if (!(sd > 0)) value = NAN;
        if (l->kind[i] > LAPLACE) {
            value += censored_term(l->low[i] / sd - r, l->high[i] / sd - r,
                                   l->kind[i] == CENSORED_LAPLACE)
                         .value;
            continue;
        }
        squares += r * r;
        if (l->kind[i] == LAPLACE) value += fabs(r) - 0.5 * r * r;
        product *= sd; /* One logarithm serves many rows. */
        if (!(product > 1e-100 && product < 1e100)) value += log(product), product = 1;
    }
    value += log(product) + 0.5 * squares;
    for (int k = 0; k < l->n_priors; k++) value += prior_term(l, k, NULL);
    into->value = isfinite(value) ? value : INFINITY;
    into->variance = squares / l->n_data;
    if (into->variance < 1e-3)
        EACH_ROW /* Below this floor, integration error is all that is left. */
            into->variance +=
            1e-11 * (l->target[i] / l->sd[i]) * (l->target[i] / l->sd[i]) / l->n_data;
}

void evaluate(Likelihood *l, const double *x, int accuracy, int sensitive, Evaluation *into) {
    for (int k = 0; k < l->n_searched; k++) l->full[l->column_index[k]] = x[k];
    for (int k = 0; k < l->n_closed; k++) l->full[l->closed_index[k]] = 0;
    for (int p = 0; p < l->n_full; p++)
        l->values[p] = l->log_of_base[p] ? exp(l->full[p] * l->log_of_base[p]) : l->full[p];
    into->value = INFINITY, into->has_slopes = 0;
    l->status = l->simulate(l->experiments, l->tolerances + accuracy, l->values, sensitive,
                            l->observations);
    if (!l->status) {
        for (int k = 0; k < l->n_closed; k++) l->values[l->closed_index[k]] = 1;
        for (int pass = 0; pass < l->passes[accuracy]; pass++) {
            if (l->n_columns > l->n_searched) solve_means(l, pass == 0);
            deviate_and_solve_sigmas(l, into->deviations);
        }
        for (int k = 0; k < l->n_closed; k++) {
            const int p = l->closed_index[k];
            const double value =
                l->log_of_base[p] ? log(l->values[p]) / l->log_of_base[p] : l->values[p];
            l->full[p] = clip(value, l->lower[p], l->upper[p]);
        }
        score(l, into);
    }
    for (int k = 0; k < l->n_free; k++) into->point[k] = l->full[l->free_index[k]];
    if (!sensitive || into->value == INFINITY) return;
    add_derivatives(l, into);
    for (int k = 0; k < l->n_priors; k++) {
        const int column = l->prior_column[k];
        double slopes[2];
        if (column < 0) continue;
        prior_term(l, k, slopes);
        l->gradient[column] += slopes[0];
        l->hessian[column * (l->n_columns + 1)] += fmax(slopes[1], 0);
    }
}
