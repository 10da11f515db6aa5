#include "trust_region.h"
#include "../vectors.h"

#define TO_BOUND 0.995 /* of the way, since the scaling of Coleman and Li vanishes on a bound */

/* The vectors of a model's `workspace`, once it is made. */
enum { INVERSES, SPARE, DOWNHILL };

static double *vector(const Quadratic *q, int which) { return q->workspace + (size_t)which * q->n; }

INLINE void reflect(const Quadratic *q, int k, double *x) {
    const double *v = q->reflections + (size_t)k * q->n;
    add_multiple(k, -dot(k, v, x), v, x);
}

WIDE static void to_axes(const Quadratic *q, const double *gradient, double *into) {
    for (int i = 0; i < q->n; i++) into[i] = gradient[i] * q->scaling[i];
    for (int k = q->n - 1; k > 0; k--) reflect(q, k, into);
}

WIDE static void downhill_from_axes(const Quadratic *q, double *x) {
    for (int k = 1; k < q->n; k++) reflect(q, k, x);
    for (int i = 0; i < q->n; i++) x[i] *= -q->scaling[i];
}

WIDE static double hessian_product(const Quadratic *q, const double *a, const double *b) {
    return bilinear(q->n, q->hessian, a, b);
}

static void solve_tridiagonal(const Quadratic *q, double damping, const double *b, double *x) {
    double *inverse = vector(q, INVERSES);
    for (int i = 0; i < q->n; i++) {
        const double multiple = i ? q->beside[i] * inverse[i - 1] : 0;
        const double pivot = q->diagonal[i] + q->least_damping + damping - multiple * q->beside[i];
        inverse[i] = 1 / (pivot > q->least_damping ? pivot : q->least_damping);
        x[i] = i ? b[i] - multiple * x[i - 1] : b[i];
    }
    for (int i = q->n - 1; i >= 0; i--) {
        if (i + 1 < q->n) x[i] -= q->beside[i + 1] * x[i + 1];
        x[i] *= inverse[i];
    }
}

size_t quadratic_workspace(int n) { return (size_t)n * (n + 6 + TRIDIAGONAL_WORKSPACE); }

Quadratic quadratic_model(Crew *crew, int n, const double *u, const double *gradient,
                          const double *hessian, double *workspace) {
    Arena arena = {workspace, 0};
    Quadratic q = {.n = n, .gradient = gradient, .hessian = hessian, .least_damping = 1e-300};
    q.scaling = take(&arena, n);
    q.lowest = take(&arena, n);
    q.highest = take(&arena, n);
    q.diagonal = take(&arena, n);
    q.beside = take(&arena, n);
    q.slopes = take(&arena, n);
    q.reflections = take(&arena, (size_t)n * n);
    q.workspace = take(&arena, (size_t)n * TRIDIAGONAL_WORKSPACE);
    for (size_t i = 0; i < (size_t)n; i++) {
        double *row = q.reflections + i * n;
        q.scaling[i] = sqrt(fmax(gradient[i] > 0 ? u[i] : 1 - u[i], 1e-16));
        q.lowest[i] = -TO_BOUND * u[i];
        q.highest[i] = TO_BOUND * (1 - u[i]);
        for (size_t j = 0; j <= i; j++) row[j] = hessian[i * n + j] * q.scaling[i] * q.scaling[j];
        row[i] += fabs(gradient[i]);
        q.least_damping += 1e-15 * row[i];
    }
    tridiagonalize(crew, n, q.reflections, q.diagonal, q.beside, q.workspace);
    to_axes(&q, gradient, q.slopes);
    return q;
}

double greatest_gain(const Quadratic *q) {
    solve_tridiagonal(q, 0, q->slopes, vector(q, SPARE));
    return 0.5 * dot(q->n, q->slopes, vector(q, SPARE));
}

double predicted_gain(const Quadratic *q, const double *step) {
    return -dot(q->n, step, q->gradient) - 0.5 * hessian_product(q, step, step);
}

double scaled_length(const Quadratic *q, const double *step) {
    double sum = 0;
    for (int i = 0; i < q->n; i++) sum += square(step[i] / q->scaling[i]);
    return sqrt(sum);
}

void damped_step(const Quadratic *q, const double *gradient, double *step) {
    to_axes(q, gradient, vector(q, SPARE));
    solve_tridiagonal(q, q->damping, vector(q, SPARE), step);
    downhill_from_axes(q, step);
}

/* With the curvature that the scaling adds. */
static double curvature(const Quadratic *q, const double *step) {
    double sum = hessian_product(q, step, step);
    for (int i = 0; i < q->n; i++) sum += square(step[i] / q->scaling[i]) * fabs(q->gradient[i]);
    return sum;
}

/* To the best point on that line within the radius and the box. Returns the model's value there. */
static double step_downhill(const Quadratic *q, double radius, double *step) {
    for (int i = 0; i < q->n; i++) step[i] = -q->gradient[i] * square(q->scaling[i]);
    const double slope = dot(q->n, step, q->gradient);
    const double bend = curvature(q, step);
    double share = fmin(-slope / (bend + 1e-300), radius / scaled_length(q, step));
    for (int i = 0; i < q->n; i++)
        if (step[i]) share = fmin(share, (step[i] > 0 ? q->highest : q->lowest)[i] / step[i]);
    for (int i = 0; i < q->n; i++) step[i] *= share;
    return share * (slope + share * bend / 2);
}

/* Newton's method on 1 / length, which converges from below. */
static void unbounded_step(Quadratic *q, double radius, double *step) {
    double *change = vector(q, SPARE);
    q->damping = 0;
    for (int attempt = 0;; attempt++) {
        solve_tridiagonal(q, q->damping, q->slopes, step);
        const double length = sqrt(dot(q->n, step, step));
        if (!(length > 1.1 * radius) || attempt == 20) break;
        solve_tridiagonal(q, q->damping, step, change);
        q->damping += (length / radius - 1) * square(length) / dot(q->n, step, change);
    }
    downhill_from_axes(q, step);
}

void trust_region_step(Quadratic *q, double radius, double *step) {
    double *downhill = vector(q, DOWNHILL);
    int is_cut = 0;
    unbounded_step(q, radius, step);
    for (int i = 0; i < q->n; i++) {
        const double inside = clip(step[i], q->lowest[i], q->highest[i]);
        is_cut |= inside != step[i];
        step[i] = inside;
    }
    if (!is_cut) return;
    const double projected = dot(q->n, step, q->gradient) + curvature(q, step) / 2;
    if (step_downhill(q, radius, downhill) < projected) copy(q->n, downhill, step);
}
