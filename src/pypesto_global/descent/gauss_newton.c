/* The iterations of gauss_newton.py and tether.py, with the trials of trials.py. */

#include <math.h>
#include <string.h>
#include <time.h>

#include "descent.h"

#define EACH for (int i = 0; i < n; i++)

/* One Jacobian, and the steps that are tried with it. */
typedef struct {
    Likelihood *l;
    Descent *d;
    Evaluation evaluations[3], *base, *best, *trial;
    double *slope; /* of the parameters by the unit box */
    double *u, *gradient, *plain, *hessian, *best_z, *for_bend, *for_model;
    double squares; /* what the springs are multiplied by */
    double start_value, value;
    int has_failed, is_exhausted;
    Quadratic model;
} Iteration;

static double *take(double **room, int count) { return (*room += count) - count; }

static void prepare(Iteration *it, Likelihood *l, Descent *d) {
    const int n = l->n_searched;
    double *room = d->room;
    *it = (Iteration){l, d};
    for (int k = 0; k < 3; k++)
        it->evaluations[k].point = take(&room, l->n_free),
        it->evaluations[k].deviations = take(&room, l->n_rows);
    it->base = it->best = it->evaluations;
    it->slope = take(&room, n), it->u = take(&room, n), it->gradient = take(&room, n);
    it->best_z = memcpy(take(&room, n), d->z, n * sizeof(double));
    it->plain = take(&room, n * n), it->hessian = take(&room, n * n);
    it->for_bend = take(&room, 2 * l->n_columns), it->for_model = room;
}

int room_needed(const Likelihood *l) {
    return 3 * (l->n_free + l->n_rows) + l->n_searched * (3 * l->n_searched + 10)
           + 2 * l->n_columns;
}

static void read_at(Iteration *it, const double *z, int sensitive, Evaluation *into) {
    Likelihood *l = it->l;
    Descent *d = it->d;
    const int n = l->n_searched;
    double x[n];
    into->value = INFINITY, into->has_slopes = 0;
    if ((it->is_exhausted = d->evaluations_left < 1)) return;
    EACH {
        const int p = l->column_index[i];
        x[i] = d->is_log[i] ? clip(pow(10, z[i]), l->lower[p], l->upper[p]) : z[i];
        if (sensitive) it->slope[i] = d->width[i] * (d->is_log[i] ? M_LN10 * x[i] : 1);
    }
    evaluate(l, x, d->accuracy, sensitive, into);
    d->evaluations_left--, d->n_sensitive += sensitive, d->n_plain += !sensitive;
    d->n_failed += into->value == INFINITY;
}

static int read_jacobian(Iteration *it) {
    const Likelihood *l = it->l;
    const int n = l->n_searched;
    read_at(it, it->d->z, 1, it->base);
    if (!it->base->has_slopes) return 0;
    EACH {
        it->u[i] = (it->d->z[i] - it->d->lower[i]) / it->d->width[i];
        it->gradient[i] = l->gradient[i] * it->slope[i];
        for (int j = 0; j < n; j++)
            it->plain[i * n + j] = l->hessian[i * l->n_columns + j] * it->slope[i] * it->slope[j];
    }
    return 1;
}

static double unit_of(const Evaluation *e) {
    return e->variance > 0 ? e->variance : fmin(1, fmax(1e-2 * fabs(e->value), 1e-8));
}

static void note_iterate(Iteration *it) {
    double *row = it->d->iterates + it->d->n_iterates++ * (it->l->n_free + 2);
    row[0] = it->best->value, row[1] = unit_of(it->best);
    memcpy(row + 2, it->best->point, it->l->n_free * sizeof(double));
    memcpy(it->d->z, it->best_z, it->l->n_searched * sizeof(double));
}

static void bend_of(Iteration *it, const Evaluation *trial, const double *step, double *into) {
    const int n = it->l->n_searched;
    double move[n];
    EACH move[i] = step[i] * it->slope[i];
    bend(it->l, it->base, trial, move, it->for_bend, into);
    EACH into[i] *= it->slope[i];
}

/* Returns the gain. */
static double try_step(Iteration *it, const double *step) {
    const Descent *d = it->d;
    const int n = it->l->n_searched;
    double z[n], energy = 0;
    EACH z[i] = clip(d->z[i] + step[i] * d->width[i], d->lower[i], d->upper[i]);
    it->trial = it->evaluations + (it->best == it->evaluations + 1 ? 2 : 1);
    read_at(it, z, 0, it->trial);
    it->has_failed |= it->trial->value == INFINITY;
    if (d->strength)
        EACH energy += it->squares * d->springs[i] * (z[i] - d->z[i])
                       * (z[i] + d->z[i] - 2 * d->anchor[i]) / (2 * d->width[i] * d->width[i]);
    const double value = it->trial->value + energy;
    if (value < it->value) it->best = it->trial, it->value = value, memcpy(it->best_z, z, sizeof z);
    return it->start_value - value;
}

/* Tries the step, and its correction if it falls short. Returns gain over predicted gain. */
static double follow(Iteration *it, const double *step, double predicted) {
    const int n = it->l->n_searched;
    const Quadratic *q = &it->model;
    double gain = try_step(it, step), pull[n], change[n], corrected[n];
    if (gain < 0.75 * predicted && it->trial->value < INFINITY) {
        bend_of(it, it->trial, step, pull);
        damped_step(q, pull, change);
        EACH corrected[i] = clip(step[i] + change[i], q->lowest[i], q->highest[i]),
             change[i] = corrected[i] - step[i];
        if (scaled_length(q, change) < scaled_length(q, step))
            gain = fmax(gain, try_step(it, corrected));
    }
    return gain / predicted;
}

/* Returns the radius for the next iteration. */
static double search(Iteration *it, double radius, double negligible) {
    double step[it->l->n_searched];
    for (int attempt = 0, doublings = it->d->doublings; attempt < 14 && !it->is_exhausted;
         attempt++) {
        trust_region_step(&it->model, radius, step);
        const double predicted = predicted_gain(&it->model, step),
                     length = scaled_length(&it->model, step);
        if (!(predicted > negligible)) break;
        const double before = it->value, ratio = follow(it, step, predicted);
        if (it->value == before) {
            if (it->best != it->base) return radius / 2;
            radius = fmin(radius, length) / 4, doublings = 0;
        } else if (ratio < 0.25) {
            return fmin(radius, length) / 2;
        } else if (ratio < 0.75 || length < 0.7 * radius) {
            break;
        } else if (!doublings--) {
            return 2 * radius;
        } else {
            radius *= 2;
        }
    }
    return radius;
}

static Ending tethered_iteration(Iteration *it) {
    Descent *d = it->d;
    const Likelihood *l = it->l;
    const int n = l->n_searched;
    if (!read_jacobian(it)) return CONVERGED;
    for (int i = 0; i < l->n_rows; i++) {
        const double r = l->weight[i] * it->base->deviations[i];
        it->squares += r * r;
    }
    if (!(it->squares > 0)) return CONVERGED;
    EACH {
        it->plain[i * (n + 1)] += it->squares * d->springs[i];
        it->gradient[i] += it->squares * d->springs[i] * (d->z[i] - d->anchor[i]) / d->width[i];
    }
    it->model = quadratic_model(n, it->u, it->gradient, it->plain, it->for_model);
    it->start_value = it->value = it->base->value;
    const double settled = d->settled * d->strength * it->squares;
    d->radius = search(it, d->radius, 1e-2 * settled);
    note_iterate(it);
    return it->start_value - it->value > settled ? RUNNING : CONVERGED;
}

/* The sized BFGS update of secant.py. */
static void update_secant(int n, double *curvature, const double *gradient) {
    const double *step = curvature + n * n, *foreseen = step + n;
    double missed[n], bent[n];
    EACH missed[i] = gradient[i] - foreseen[i];
    const double along = dot(n, step, missed);
    const double size = fmin(1, fabs(along) / (fabs(bilinear(n, curvature, step, step)) + 1e-300));
    for (int k = 0; k < n * n; k++) curvature[k] *= size;
    if (!(along > 0.02 * sqrt(dot(n, step, step) * dot(n, missed, missed)))) return;
    EACH bent[i] = dot(n, curvature + i * n, step);
    const double expected = dot(n, step, bent) + 1e-300;
    EACH add_multiple(n, -bent[i] / expected, bent, curvature + i * n),
        add_multiple(n, missed[i] / along, missed, curvature + i * n);
}

static void remember_step(Iteration *it) {
    Descent *d = it->d;
    const int n = it->l->n_searched;
    double *step = d->secant + n * n, *foreseen = step + n;
    EACH step[i] = (it->best_z[i] - d->z[i]) / d->width[i];
    const double error = it->value - it->start_value - dot(n, step, it->gradient)
                         - 0.5 * bilinear(n, it->plain, step, step);
    d->secant_helps = fabs(error - 0.5 * bilinear(n, d->secant, step, step)) < fabs(error);
    bend_of(it, it->best, step, foreseen);
    EACH foreseen[i] += it->gradient[i] + dot(n, it->plain + i * n, step);
}

static Ending judge(Iteration *it, double tolerance, double scale) {
    Descent *d = it->d;
    const double *values = d->values, gap = it->value - d->rival;
    const int n = d->n_values;
    if (values[n < 3 ? 0 : n - 3] - it->value < d->crawl * scale && d->crawls++ >= d->patience)
        return CONVERGED;
    if (it->best == it->base || (n > 3 && values[n - 4] - it->value < tolerance)) {
        const int can_win =
            d->accuracy == ROUGH
                ? it->has_failed || (gap < d->contender * scale && fabs(gap) > 0.02 * scale)
                : d->accuracy == FINE && gap < -0.01 * scale;
        if (!can_win || (d->accuracy >= d->finest && !it->has_failed)) return CONVERGED;
        d->accuracy++, d->n_values = 0, d->radius = fmax(d->radius, 1e-2);
        return RUNNING;
    }
    return n > WINDOW && gap > scale && gap > d->hopeless * (values[0] - it->value) ? DROPPED
                                                                                    : RUNNING;
}

static Ending free_iteration(Iteration *it) {
    Descent *d = it->d;
    const int n = it->l->n_searched;
    if (!read_jacobian(it)) {
        if (d->accuracy != ROUGH || !d->n_values)
            return !d->n_iterates ? UNSTARTED : d->n_values ? DROPPED : CONVERGED;
        d->accuracy = FINE, d->n_values = d->has_secant = 0;
        return RUNNING;
    }
    if (!d->n_values) d->values[d->n_values++] = it->base->value;
    const double unit = unit_of(it->base), scale = unit * fmax(1, it->l->n_rows / 150.0);
    const double tolerance = d->polish ? d->polish * unit : d->tolerances[d->accuracy] * scale;
    if (d->has_secant)
        update_secant(n, d->secant, it->gradient);
    else
        memset(d->secant, 0, n * n * sizeof(double));
    memcpy(it->hessian, it->plain, n * n * sizeof(double));
    if (d->has_secant && d->secant_helps) add_multiple(n * n, 1, d->secant, it->hessian);
    it->model = quadratic_model(n, it->u, it->gradient, it->hessian, it->for_model);
    it->start_value = it->value = d->values[d->n_values - 1];
    if (greatest_gain(&it->model) > 0.1 * tolerance)
        d->radius = search(it, d->radius, 1e-2 * tolerance);
    if ((d->has_secant = it->best != it->base)) remember_step(it);
    if (d->n_values > WINDOW) memmove(d->values, d->values + 1, --d->n_values * sizeof(double));
    d->values[d->n_values++] = it->value;
    note_iterate(it);
    return judge(it, tolerance, scale);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* Goes on for at least one iteration, and about that long. Where it pauses changes nothing. */
int descend(Likelihood *l, Descent *d, double seconds) {
    const double pause = now() + seconds;
    do {
        Iteration it;
        if (d->iteration++ >= d->max_iterations) return CONVERGED;
        prepare(&it, l, d);
        const Ending ending = d->strength ? tethered_iteration(&it) : free_iteration(&it);
        if (it.is_exhausted) return OUT_OF_EVALUATIONS;
        if (ending != RUNNING) return ending;
        if (it.best->value <= d->target) return NEAR_TARGET;
    } while (now() < pause);
    return RUNNING;
}
