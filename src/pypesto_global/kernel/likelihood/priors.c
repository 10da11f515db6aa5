#include "priors.h"
#include "../vectors.h"

static double sign_of(double value) { return (value > 0) - (value < 0); }

static PriorTerm normal(double v, double mean, double sd) {
    return (PriorTerm){square((v - mean) / sd) / 2, (v - mean) / square(sd), 1 / square(sd)};
}

static PriorTerm laplace(double v, double mean, double scale) {
    return (PriorTerm){fabs(v - mean) / scale, sign_of(v - mean) / scale, 0};
}

/* The density of v, from that of its logarithm. */
static PriorTerm of_logarithm(PriorTerm term, double v) {
    const double slope = term.slope + 1;
    return (PriorTerm){term.value + log(v), slope / v, (term.curvature - slope) / square(v)};
}

/* Up to a constant. */
static PriorTerm by_value(const Prior *prior, double v) {
    const double a = prior->a;
    const double b = prior->b;
    switch (prior->kind) {
    case UNIFORM_PRIOR: break;
    case NORMAL_PRIOR: return normal(v, a, b);
    case LAPLACE_PRIOR: return laplace(v, a, b);
    case CAUCHY_PRIOR: {
        const double spread = square(b) + square(v - a);
        const double curvature = 2 * (square(b) - square(v - a)) / square(spread);
        return (PriorTerm){log(spread), 2 * (v - a) / spread, curvature};
    }
    case GAMMA_PRIOR:
        if (a == 1) return (PriorTerm){v / b, 1 / b, 0};
        return (PriorTerm){v / b + (1 - a) * log(v), 1 / b + (1 - a) / v, (a - 1) / square(v)};
    case RAYLEIGH_PRIOR: {
        const PriorTerm tail = normal(v, 0, a);
        return (PriorTerm){tail.value - log(v), tail.slope - 1 / v, tail.curvature + 1 / square(v)};
    }
    case LOG_NORMAL_PRIOR: return of_logarithm(normal(log(v), a, b), v);
    case LOG_LAPLACE_PRIOR: return of_logarithm(laplace(log(v), a, b), v);
    case LOG_UNIFORM_PRIOR: return of_logarithm((PriorTerm){0, 0, 0}, v);
    }
    return (PriorTerm){0, 0, 0};
}

PriorTerm prior_term(const Prior *prior, double x) {
    if (x < prior->low || x > prior->high) return (PriorTerm){INFINITY, 0, 0};
    const double v = prior->log_of_base ? exp(x * prior->log_of_base) : x;
    PriorTerm term = by_value(prior, v);
    term.value += prior->constant;
    if (prior->log_of_base) {
        const double stretch = prior->log_of_base * v;
        term.slope *= stretch;
        term.curvature = term.curvature * square(stretch) + term.slope * prior->log_of_base;
    }
    return term;
}
