/* The steps of trust_region.py. A tridiagonal form takes the place of its eigenvectors: it costs a
 * tenth as much, and each damping still takes only O(n). */

#include <math.h>
#include <string.h>

#include "descent.h"

#define EACH for (int i = 0; i < n; i++)
#define TO_BOUND 0.995

/* Row k keeps the vector v of the reflection I - v v' that clears it. */
static void tridiagonalize(Quadratic *q) {
    const int n = q->n;
    double *a = q->reflections, p[n + 1];
    for (int k = n - 1; k > 0; k--) {
        double *v = a + k * n;
        const double length = copysign(sqrt(dot(k, v, v)), v[k - 1]);
        const double scale = fabs(length) > 1e-150 ? 1 / sqrt(length * (length + v[k - 1])) : 0;
        q->diagonal[k] = v[k], q->beside[k] = -length;
        v[k - 1] += length;
        for (int i = 0; i < k; i++) v[i] *= scale;
        for (int i = 0; i < k; i++) {
            p[i] = dot(i + 1, a + i * n, v);
            add_multiple(i, v[i], a + i * n, p);
        }
        add_multiple(k, -dot(k, p, v) / 2, v, p);
        for (int i = 0; i < k; i++) {
            add_multiple(i + 1, -v[i], p, a + i * n);
            add_multiple(i + 1, -p[i], v, a + i * n);
        }
    }
    q->diagonal[0] = a[0], q->beside[0] = 0;
}

static void reflect(const Quadratic *q, int k, double *x) {
    const double *v = q->reflections + k * q->n;
    add_multiple(k, -dot(k, v, x), v, x);
}

static void to_axes(const Quadratic *q, const double *gradient, double *into) {
    for (int i = 0; i < q->n; i++) into[i] = gradient[i] * q->scaling[i];
    for (int k = q->n - 1; k > 0; k--) reflect(q, k, into);
}

static void downhill_from_axes(const Quadratic *q, double *x) {
    for (int k = 1; k < q->n; k++) reflect(q, k, x);
    for (int i = 0; i < q->n; i++) x[i] *= -q->scaling[i];
}

static void solve(const Quadratic *q, double damping, const double *b, double *x) {
    const int n = q->n;
    double inverse[n];
    EACH {
        const double multiple = i ? q->beside[i] * inverse[i - 1] : 0;
        const double pivot = q->diagonal[i] + q->least_damping + damping - multiple * q->beside[i];
        inverse[i] = 1 / (pivot > q->least_damping ? pivot : q->least_damping);
        x[i] = i ? b[i] - multiple * x[i - 1] : b[i];
    }
    for (int i = n - 1; i >= 0; i--)
        x[i] = (x[i] - (i + 1 < n ? q->beside[i + 1] * x[i + 1] : 0)) * inverse[i];
}

Quadratic quadratic_model(int n, const double *u, const double *gradient, const double *hessian,
                          double *room) {
    Quadratic q = {n,
                   gradient,
                   hessian,
                   room,
                   room + n,
                   room + 2 * n,
                   room + 6 * n,
                   room + 3 * n,
                   room + 4 * n,
                   room + 5 * n,
                   1e-300};
    EACH {
        q.scaling[i] = sqrt(fmax(gradient[i] > 0 ? u[i] : 1 - u[i], 1e-16));
        q.lowest[i] = -TO_BOUND * u[i], q.highest[i] = TO_BOUND * (1 - u[i]);
        double *row = q.reflections + i * n;
        for (int j = 0; j <= i; j++) row[j] = hessian[i * n + j] * q.scaling[i] * q.scaling[j];
        row[i] += fabs(gradient[i]);
        q.least_damping += 1e-15 * row[i];
    }
    tridiagonalize(&q);
    to_axes(&q, gradient, q.slopes);
    return q;
}

double greatest_gain(const Quadratic *q) {
    double along[q->n];
    solve(q, 0, q->slopes, along);
    return 0.5 * dot(q->n, q->slopes, along);
}

double predicted_gain(const Quadratic *q, const double *step) {
    return -dot(q->n, step, q->gradient) - 0.5 * bilinear(q->n, q->hessian, step, step);
}

double scaled_length(const Quadratic *q, const double *step) {
    double sum = 0;
    for (int i = 0; i < q->n; i++) sum += step[i] / q->scaling[i] * (step[i] / q->scaling[i]);
    return sqrt(sum);
}

void damped_step(const Quadratic *q, const double *gradient, double *step) {
    double slopes[q->n];
    to_axes(q, gradient, slopes);
    solve(q, q->damping, slopes, step);
    downhill_from_axes(q, step);
}

/* With the curvature that the scaling adds. */
static double curvature(const Quadratic *q, const double *a, const double *b) {
    double sum = bilinear(q->n, q->hessian, a, b);
    for (int i = 0; i < q->n; i++)
        sum += a[i] * b[i] * fabs(q->gradient[i]) / (q->scaling[i] * q->scaling[i]);
    return sum;
}

static double reach(const Quadratic *q, const double *start, const double *direction, int *first) {
    double least = INFINITY;
    for (int i = 0; i < q->n; i++) {
        const double room = direction[i] > 0 ? q->highest[i] - start[i] : start[i] - q->lowest[i];
        const double share = room / (fabs(direction[i]) + 1e-300);
        if (share < least) least = share, *first = i;
    }
    return least;
}

static void move_to_best(const Quadratic *q, double *start, const double *direction,
                         double farthest) {
    int first;
    const double slope = dot(q->n, direction, q->gradient) + curvature(q, start, direction);
    const double best = -slope / (curvature(q, direction, direction) + 1e-300);
    add_multiple(q->n, clip(best, 0, fmax(fmin(farthest, reach(q, start, direction, &first)), 0)),
                 direction, start);
}

void trust_region_step(Quadratic *q, double radius, double *step) {
    const int n = q->n;
    double others[3][n], direction[n], least = INFINITY;
    q->damping = 0;
    for (int attempt = 0;;
         attempt++) { /* Newton's method on 1 / length, which converges from below */
        solve(q, q->damping, q->slopes, step);
        const double length = sqrt(dot(n, step, step));
        if (!(length > 1.1 * radius) || attempt == 20) break;
        solve(q, q->damping, step, direction);
        q->damping += (length / radius - 1) * length * length / dot(n, step, direction);
    }
    downhill_from_axes(q, step);
    EACH others[0][i] = clip(step[i], q->lowest[i], q->highest[i]), others[2][i] = 0;
    if (!memcmp(others[0], step, n * sizeof(double))) return;
    int first = 0;
    const double share = reach(q, others[2], step, &first);
    EACH others[1][i] = share * step[i], direction[i] = i == first ? -step[i] : step[i];
    move_to_best(q, others[1], direction, 1 - share);
    EACH direction[i] = -q->gradient[i] * q->scaling[i] * q->scaling[i];
    move_to_best(q, others[2], direction, radius / scaled_length(q, direction));
    for (int k = 0; k < 3; k++) {
        const double value =
            dot(n, others[k], q->gradient) + 0.5 * curvature(q, others[k], others[k]);
        if (value < least || !k) least = value, memcpy(step, others[k], n * sizeof(double));
    }
}
