/* The steps that are tried with one Jacobian. They take no derivatives.
 *
 * A trial's residuals show how the valley bends, and a correction from them follows the bend: a
 * second-order step at the price of one simulation. A step that succeeds at the rim of the trust
 * region is doubled before the Jacobian is renewed. */

#include "iteration.h"

enum { DOUBLINGS = 2 }; /* Beyond four times its radius, a Jacobian says little. */
enum { ATTEMPTS = 14 }; /* Each quarters the radius, which then is below 1e-8 of the box. */

/* The textbook ratios of the real gain to the predicted one (Nocedal and Wright, chapter 4). */
#define POOR 0.25
#define GOOD 0.75

void bend_of(Descent *d, int slot, const double *step, double *into) {
    const Iteration *it = d->within;
    double *move = it->spare[0];
    for (int i = 0; i < it->bounds->n; i++) move[i] = step[i] * it->per_u[i];
    it->slopes.bend(it->slopes.context, d->slots, d->slots + slot, move, into);
    for (int i = 0; i < it->bounds->n; i++) into[i] *= it->per_u[i];
}

static void ask_for(Descent *d, const double *step) {
    const Bounds *bounds = d->within->bounds;
    for (int i = 0; i < bounds->n; i++) {
        const double z = d->z[i] + step[i] * width_of(bounds, i);
        d->asked[i] = clip(z, bounds->lower[i], bounds->upper[i]);
    }
    d->slot = d->best == 1 ? 2 : 1;
}

static int attempt_step(Descent *d) {
    Iteration *it = d->within;
    Trials *trials = &it->trials;
    if (trials->attempt++ == ATTEMPTS) return 0;
    trust_region_step(&it->model, d->progress.radius, trials->step);
    trials->predicted = predicted_gain(&it->model, trials->step);
    if (!(trials->predicted > trials->negligible)) return 0;
    trials->length = scaled_length(&it->model, trials->step);
    trials->value_before = it->value;
    trials->gain = -INFINITY;
    trials->is_correction = 0;
    ask_for(d, trials->step);
    return 1;
}

int begin_trials(Descent *d, double negligible) {
    Trials *trials = &d->within->trials;
    trials->attempt = 0;
    trials->doublings = d->within->rules.doubles ? DOUBLINGS : 0;
    trials->negligible = negligible;
    return attempt_step(d);
}

/* By how much the trial point stretches the springs more than the start does. */
static double added_energy(const Descent *d) {
    const Iteration *it = d->within;
    const Rules *rules = &it->rules;
    double energy = 0;
    for (int i = 0; rules->anchor && i < it->bounds->n; i++) {
        const double now = in_unit(it->bounds, i, d->asked[i] - rules->anchor[i]);
        const double before = in_unit(it->bounds, i, d->z[i] - rules->anchor[i]);
        energy += rules->springs[i] * (square(now) - square(before)) / 2;
    }
    return energy ? energy * it->slopes.misfit : 0;
}

/* Returns its gain, in the terms of the quadratic model. */
static double note_trial(Descent *d) {
    Iteration *it = d->within;
    const Evaluation *trial = d->slots + d->slot;
    const double energy = added_energy(d);
    it->trials.has_failed |= trial->value == INFINITY;
    if (trial->value + energy < it->value) {
        it->value = trial->value + energy;
        d->best = d->slot;
        copy(it->bounds->n, d->asked, it->best_z);
    }
    const double in_squares = d->slots[0].squares - trial->squares;
    return (isnan(in_squares) ? it->start_value - trial->value : in_squares) - energy;
}

static int attempt_correction(Descent *d) {
    Iteration *it = d->within;
    Trials *trials = &it->trials;
    const Quadratic *q = &it->model;
    double *change = it->spare[1];
    if (d->slots[d->slot].value == INFINITY || !d->slots[d->slot].deviations) return 0;
    bend_of(d, d->slot, trials->step, trials->corrected);
    damped_step(q, trials->corrected, change);
    for (int i = 0; i < q->n; i++) {
        trials->corrected[i] = clip(trials->step[i] + change[i], q->lowest[i], q->highest[i]);
        change[i] = trials->corrected[i] - trials->step[i];
    }
    if (!(scaled_length(q, change) < trials->length)) return 0;
    trials->is_correction = 1;
    ask_for(d, trials->corrected);
    return 1;
}

/* Returns whether another step is worth trying with this Jacobian. */
static int adjust_radius(Descent *d) {
    Trials *trials = &d->within->trials;
    double *radius = &d->progress.radius;
    const double ratio = trials->gain / trials->predicted;
    if (d->best == 0) {
        *radius = fmin(*radius, trials->length) / 4;
        trials->doublings = 0;
        return 1;
    }
    if (d->within->value == trials->value_before) { /* It was doubled once too often. */
        *radius /= 2;
        return 0;
    }
    if (ratio < POOR) {
        *radius = fmin(*radius, trials->length) / 2;
        return 0;
    }
    if (ratio < GOOD || trials->length < 0.7 * *radius) return 0; /* The rim did not hold it. */
    *radius *= 2;
    return trials->doublings-- > 0;
}

int take_trial(Descent *d) {
    Trials *trials = &d->within->trials;
    trials->gain = fmax(trials->gain, note_trial(d));
    const int falls_short = trials->gain < GOOD * trials->predicted;
    if (falls_short && !trials->is_correction && attempt_correction(d)) return 1;
    return adjust_radius(d) && attempt_step(d);
}
