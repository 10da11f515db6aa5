#include "chain.h"
#include "../clock.h"
#include "../vectors.h"

enum { ATTEMPTS = 3, SHORTER = 3 }; /* Each attempt has that many times as many steps. */
enum { MOST_STEPS = 256 };          /* of a first attempt, so that a pause is never far */
enum { MOST_BOUNCES = 1000 };       /* within one step */
#define DIVERGENT 50.0              /* a range of the energy that no accepted segment has */

typedef struct {
    double *z;
    double *momentum; /* in the whitened axes, as is the force */
    double *force;
    double steered; /* the log-density, at the accuracy that steers */
    double height;
} Phase;

struct Path {
    Arena arena;
    Phase phases[ATTEMPTS + 1]; /* the chain's own, then one for each depth of attempts */
    double *gradient;
    double *velocity;
    double step; /* of this segment's first attempt */
    int n_steps;
};

static void take_parts(Path *path, size_t n) {
    for (Phase *phase = path->phases; phase <= path->phases + ATTEMPTS; phase++) {
        phase->z = take(&path->arena, n);
        phase->momentum = take(&path->arena, n);
        phase->force = take(&path->arena, n);
    }
    path->gradient = take(&path->arena, n);
    path->velocity = take(&path->arena, n);
}

Chain *new_chain(const Bounds *bounds) {
    Chain *chain = calloc(1, sizeof(Chain) + sizeof(Path));
    if (!chain) return NULL;
    chain->bounds = bounds;
    chain->path = (Path *)(chain + 1);
    take_parts(chain->path, bounds->n);
    if (!fill_arena(&chain->path->arena)) {
        free(chain);
        return NULL;
    }
    take_parts(chain->path, bounds->n);
    chain->z = chain->path->phases[0].z;
    chain->force = chain->path->phases[0].force;
    return chain;
}

void free_chain(Chain *chain) {
    free(chain->path->arena.memory);
    free(chain);
}

static double uniform(const Chain *chain) { return chain->uniform(chain->generator); }

/* By Box and Muller. */
static double normal(const Chain *chain) {
    const double length = sqrt(-2 * log1p(-uniform(chain)));
    return length * cos(2 * M_PI * uniform(chain));
}

static double density_at(Chain *chain, const double *z, Accuracy accuracy, double *gradient) {
    const double found =
        chain->has_failed ? NAN : chain->log_density(chain->context, z, accuracy, gradient);
    chain->has_failed = isnan(found);
    return chain->has_failed ? -INFINITY : found;
}

static void feel_force(Chain *chain, Phase *at) {
    const size_t n = chain->bounds->n;
    double *gradient = chain->path->gradient;
    at->steered = density_at(chain, at->z, chain->steering, gradient);
    chain->n_gradients++;
    clear(n, at->force);
    for (size_t i = 0; i < n && at->steered > -INFINITY; i++)
        add_multiple(i + 1, gradient[i], chain->root + i * n, at->force);
}

static void measure_height(Chain *chain, Phase *at) {
    const int is_known = chain->judging == chain->steering;
    at->height = is_known ? at->steered : density_at(chain, at->z, chain->judging, NULL);
}

static double kinetic_energy(const Chain *chain, const Phase *at) {
    return dot(chain->bounds->n, at->momentum, at->momentum) / 2;
}

/* Returns whether it got to the end of that time. */
static int drift(const Chain *chain, Phase *at, double time) {
    const Bounds *bounds = chain->bounds;
    const size_t n = bounds->n;
    double *velocity = chain->path->velocity;
    for (size_t i = 0; i < n; i++) velocity[i] = dot(i + 1, chain->root + i * n, at->momentum);
    for (int bounce = 0; bounce < MOST_BOUNCES; bounce++) {
        double until = time;
        size_t wall = n;
        for (size_t i = 0; i < n; i++) {
            const double way = (velocity[i] > 0 ? bounds->upper : bounds->lower)[i] - at->z[i];
            if (!(fabs(way) < until * fabs(velocity[i]))) continue;
            until = way / velocity[i];
            wall = i;
        }
        for (size_t i = 0; i < n; i++)
            at->z[i] = clip(at->z[i] + until * velocity[i], bounds->lower[i], bounds->upper[i]);
        if (wall == n) return 1;
        const double *along = chain->covariance + wall * n;
        const double push = -2 * velocity[wall] / along[wall];
        add_multiple(wall + 1, push, chain->root + wall * n, at->momentum);
        add_multiple(n, push, along, velocity);
        time -= until;
    }
    return 0;
}

static void reverse(const Chain *chain, Phase *at) {
    for (int i = 0; i < chain->bounds->n; i++) at->momentum[i] *= -1;
}

static void copy_phase(size_t n, const Phase *from, Phase *to) {
    copy(n, from->z, to->z);
    copy(n, from->momentum, to->momentum);
    copy(n, from->force, to->force);
    to->steered = from->steered;
    to->height = from->height;
}

/* Leapfrog, into the next phase. That is reversed, so that the same map leads back. Each test that
 * gives a segment up holds on the way back too. */
static int follow_segment(Chain *chain, Phase *from, int attempt) {
    const size_t n = chain->bounds->n;
    const int parts = pow(SHORTER, attempt);
    const double step = chain->path->step / parts;
    Phase *at = from + 1;
    copy_phase(n, from, at);
    double lowest = kinetic_energy(chain, at) - at->steered;
    double highest = lowest;
    for (int k = 0; k < chain->path->n_steps * parts; k++) {
        add_multiple(n, step / 2, at->force, at->momentum);
        if (!drift(chain, at, step)) return 0;
        feel_force(chain, at);
        add_multiple(n, step / 2, at->force, at->momentum);
        const double energy = kinetic_energy(chain, at) - at->steered;
        lowest = fmin(lowest, energy);
        highest = fmax(highest, energy);
        if (!(energy < INFINITY && highest - lowest < DIVERGENT)) return 0;
    }
    reverse(chain, at);
    measure_height(chain, at);
    return at->height > -INFINITY;
}

/* Of accepting that attempt, whose end is left in the next phase. `refusal` is the chance that the
 * earlier ones are refused here; from the end, they would have to be refused too. Negative if the
 * segment diverges. */
static double chance_of(Chain *chain, Phase *from, int attempt, double refusal) {
    Phase *end = from + 1;
    if (!follow_segment(chain, from, attempt)) return -1;
    const double gain =
        end->height - kinetic_energy(chain, end) - (from->height - kinetic_energy(chain, from));
    double back = 1;
    for (int earlier = 0; earlier < attempt && back > 0; earlier++)
        back *= 1 - fmax(chance_of(chain, end, earlier, back), 0);
    return back > 0 ? fmin(exp(gain) * back / refusal, 1) : 0;
}

static void refresh_momentum(const Chain *chain, double kept) {
    double *momentum = chain->path->phases[0].momentum;
    for (int i = 0; i < chain->bounds->n; i++)
        momentum[i] = kept * momentum[i] + sqrt(1 - square(kept)) * normal(chain);
}

static void take_segment(Chain *chain) {
    Path *path = chain->path;
    Phase *here = path->phases;
    double refusal = 1;
    path->n_steps = clip(round(chain->duration / chain->step), 1, MOST_STEPS);
    path->step = chain->step * (0.8 + 0.4 * uniform(chain)); /* against resonance */
    refresh_momentum(chain, exp(-path->n_steps * chain->step / chain->memory));
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        const double found = chance_of(chain, here, attempt, refusal);
        const double chance = fmax(found, 0);
        if (!attempt) {
            chain->chances += chance;
            chain->step *= exp(chain->adaptation * (chance - chain->wanted));
            chain->step = fmin(chain->step, chain->duration);
        }
        if (uniform(chain) < chance) {
            copy_phase(chain->bounds->n, here + 1, here);
            break;
        }
        refusal *= 1 - chance;
        chain->n_divergent += found < 0 && attempt == ATTEMPTS - 1;
    }
    reverse(chain, here);
    chain->height = here->height;
    chain->n_segments++;
}

void restart_chain(Chain *chain) {
    Phase *here = chain->path->phases;
    refresh_momentum(chain, 0);
    feel_force(chain, here);
    measure_height(chain, here);
    chain->height = here->height;
}

void advance_chain(Chain *chain, int end, double seconds) {
    const double pause = now() + seconds;
    while (chain->n_segments < end && !chain->has_failed) {
        take_segment(chain);
        if (now() >= pause) return;
    }
}
