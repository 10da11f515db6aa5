/* The iterations, and when they end.
 *
 * Most poor optima of an ODE model are plateaus: a rate has become so fast, or a constant so small,
 * that it no longer acts, and no gradient leads back. A regularizer draws such parameters along the
 * plateau until they act again, while the data hold the others in place. It is a Gaussian prior
 * whose weight follows the misfit, so it needs no scale of its own. */

#include "iteration.h"

/* Gains and gaps are measured in an iteration's `scale`, in which a 95 % interval ends at 1.92. */

/* Per accuracy. A smaller gain at the rough one would be the integrator's error. */
static const double TOLERANCES[] = {3e-2, 1e-3, 1e-3};
/* A gain in two iterations, below which a new move is worth more than going on. */
#define CRAWL 0.2
/* A descent that ends within this gap fits as well as its rival, and gets a higher accuracy. */
#define CONTENDER 2.0
/* It is dropped if this many more windows would not close its gap. Plateaus do end in falls. */
#define HOPELESS 50.0
/* A regularized gain, as a share of the spring's constant. A free descent does the rest. */
#define SETTLED 3e-3
/* With more data, optima lie many units apart, and so do the gains that matter. */
#define ROWS_PER_UNIT 150.0
/* A step that foresees less than this share of the tolerance is not worth a simulation. */
#define NEGLIGIBLE 1e-2

static void take_parts(Descent *d) {
    Iteration *it = d->within;
    Arena *arena = &it->arena;
    const size_t n = it->bounds->n;
    d->z = take(arena, n);
    d->asked = take(arena, n);
    d->secant = take(arena, n * (n + 2));
    it->best_z = take(arena, n);
    it->per_u = take(arena, n);
    it->u = take(arena, n);
    it->gradient = take(arena, n);
    it->plain = take(arena, n * n);
    it->hessian = take(arena, n * n);
    it->spare[0] = take(arena, n);
    it->spare[1] = take(arena, n);
    it->trials.step = take(arena, n);
    it->trials.corrected = take(arena, n);
    it->for_model = take(arena, quadratic_workspace(n));
}

Descent *new_descent(const Bounds *bounds) {
    Descent *d = calloc(1, sizeof(Descent) + sizeof(Iteration));
    if (!d) return NULL;
    d->within = (Iteration *)(d + 1);
    d->within->bounds = bounds;
    take_parts(d);
    if (!fill_arena(&d->within->arena)) {
        free(d);
        return NULL;
    }
    take_parts(d);
    return d;
}

void free_descent(Descent *d) {
    free(d->within->arena.memory);
    free(d);
}

static Stage ask_for_slopes(Descent *d) {
    copy(d->within->bounds->n, d->z, d->asked);
    d->slot = 0;
    return ITERATED;
}

void begin_descent(Descent *d, const Rules *rules) {
    /* Springs have far to pull, and a polish has little to do. The radius soon adapts. */
    const double radius = rules->anchor ? 0.2 : rules->is_near ? 0.01 : 0.1;
    d->within->rules = *rules;
    d->progress = (Progress){.radius = radius, .accuracy = rules->roughest};
    ask_for_slopes(d);
}

/* Returns whether all is finite. */
static int to_unit_box(Descent *d, const Slopes *slopes) {
    Iteration *it = d->within;
    const Bounds *bounds = it->bounds;
    const size_t n = bounds->n;
    double check = 0;
    it->slopes = *slopes;
    for (size_t i = 0; i < n; i++)
        it->per_u[i] = width_of(bounds, i) * (slopes->per_z ? slopes->per_z[i] : 1);
    for (size_t i = 0; i < n; i++) {
        const double *row = slopes->hessian + i * slopes->stride;
        it->u[i] = in_unit(bounds, i, d->z[i] - bounds->lower[i]);
        it->gradient[i] = slopes->gradient[i] * it->per_u[i];
        for (size_t j = 0; j < n; j++) it->plain[i * n + j] = row[j] * it->per_u[i] * it->per_u[j];
        check += it->gradient[i] + it->plain[i * n + i];
    }
    return isfinite(check);
}

static int begin_regularized(Descent *d) {
    Iteration *it = d->within;
    const size_t n = it->bounds->n;
    it->start_value = d->slots[0].value;
    it->value = it->start_value;
    it->tolerance = SETTLED * it->rules.strength * it->slopes.misfit;
    if (!(it->tolerance > 0)) return 0;
    for (size_t i = 0; i < n; i++) {
        const double spring = it->slopes.misfit * it->rules.springs[i];
        it->plain[i * n + i] += spring;
        it->gradient[i] += spring * in_unit(it->bounds, i, d->z[i] - it->rules.anchor[i]);
    }
    it->model = quadratic_model(it->rules.crew, n, it->u, it->gradient, it->plain, it->for_model);
    return begin_trials(d, NEGLIGIBLE * it->tolerance);
}

static int begin_free(Descent *d) {
    Iteration *it = d->within;
    Progress *progress = &d->progress;
    const Evaluation *base = d->slots;
    const size_t n = it->bounds->n;
    if (!progress->n_values) progress->values[progress->n_values++] = base->value;
    /* A simulation with sensitivities may take other steps, so its value is not comparable. */
    it->start_value = progress->values[progress->n_values - 1];
    it->value = it->start_value;
    it->scale = base->unit * fmax(1, base->n_rows / ROWS_PER_UNIT);
    it->tolerance = it->rules.tolerance ? it->rules.tolerance * base->unit
                                        : TOLERANCES[progress->accuracy] * it->scale;
    update_secant(d);
    copy(n * n, it->plain, it->hessian);
    if (progress->has_secant && progress->secant_helps)
        add_multiple(n * n, 1, d->secant, it->hessian);
    it->model = quadratic_model(it->rules.crew, n, it->u, it->gradient, it->hessian, it->for_model);
    return greatest_gain(&it->model) > 0.1 * it->tolerance
           && begin_trials(d, NEGLIGIBLE * it->tolerance);
}

static int deserves_more_accuracy(const Descent *d) {
    const Iteration *it = d->within;
    const Accuracy accuracy = d->progress.accuracy;
    const double gap = (it->value - it->rules.rival) / it->scale;
    if (accuracy >= it->rules.finest && !it->trials.has_failed) return 0;
    /* Closer than 0.02, it is the rival's own optimum. */
    if (accuracy == ROUGH) return it->trials.has_failed || (gap < CONTENDER && fabs(gap) > 0.02);
    return accuracy == FINE && gap < -0.01;
}

static Stage raise_accuracy(Descent *d) {
    d->progress.accuracy++;
    d->progress.n_values = 0;
    d->progress.radius = fmax(d->progress.radius, 1e-2);
    return ask_for_slopes(d);
}

static Stage judge(Descent *d) {
    const Iteration *it = d->within;
    Progress *progress = &d->progress;
    const double *values = progress->values;
    const int n = progress->n_values;
    const int is_crawling = values[n < 3 ? 0 : n - 3] - it->value < CRAWL * it->scale;
    const int is_still = d->best == 0 || (n > 3 && values[n - 4] - it->value < it->tolerance);
    const int is_tired = is_crawling && progress->crawls++ >= it->rules.patience;
    if (is_tired || progress->iteration >= it->rules.iterations)
        return is_still ? CONVERGED : TIRED;
    progress->has_converged = is_still;
    if (is_still) return deserves_more_accuracy(d) ? raise_accuracy(d) : CONVERGED;
    const double gap = it->value - it->rules.rival;
    if (n > WINDOW && gap > it->scale && gap > HOPELESS * (values[0] - it->value)) return DROPPED;
    return ask_for_slopes(d);
}

static Stage end_iteration(Descent *d) {
    const Iteration *it = d->within;
    Progress *progress = &d->progress;
    if (!it->rules.anchor) remember_step(d);
    copy(it->bounds->n, it->best_z, d->z);
    progress->iteration++;
    if (it->rules.anchor) {
        if (!(it->start_value - it->value > it->tolerance)) return CONVERGED;
        return progress->iteration < it->rules.iterations ? ask_for_slopes(d) : TIRED;
    }
    if (progress->n_values > WINDOW) {
        progress->n_values = WINDOW;
        memmove(progress->values, progress->values + 1, WINDOW * sizeof(double));
    }
    progress->values[progress->n_values++] = it->value;
    return judge(d);
}

static Stage without_slopes(Descent *d) {
    Progress *progress = &d->progress;
    if (!progress->iteration) return UNSTARTED;
    if (d->within->rules.anchor) return DROPPED;
    if (!progress->n_values && progress->has_converged) return CONVERGED;
    if (progress->accuracy != ROUGH) return DROPPED;
    progress->has_secant = 0;
    return raise_accuracy(d);
}

Stage tell(Descent *d, const Slopes *slopes) {
    Iteration *it = d->within;
    if (d->slot != 0) return take_trial(d) ? ASKING : end_iteration(d);
    if (!slopes || !to_unit_box(d, slopes)) return without_slopes(d);
    d->best = 0;
    it->trials.has_failed = 0;
    copy(it->bounds->n, d->z, it->best_z);
    const int asks = it->rules.anchor ? begin_regularized(d) : begin_free(d);
    return asks ? ASKING : end_iteration(d);
}
