#include "noise.h"

#include <math.h>

static double log_cdf(double z, int is_laplace) {
    if (is_laplace) return z < 0 ? z - M_LN2 : log1p(-0.5 * exp(-z));
    if (z > -30) return log(0.5 * erfc(-z * M_SQRT1_2));
    const double tail = 1 / (z * z); /* Mills's series, where erfc underflows */
    return -0.5 * z * z - log(-z * sqrt(2 * M_PI)) + log1p(tail * (3 * tail - 1));
}

static double log_density(double z, int is_laplace) {
    return is_laplace ? -fabs(z) - M_LN2 : -0.5 * (z * z + log(2 * M_PI));
}

Term censored_term(double low, double high, int is_laplace) {
    const int flips = low > -high; /* The lower tail is the one that floats resolve. */
    const double near = log_cdf(flips ? -low : high, is_laplace);
    const double far = log_cdf(flips ? -high : low, is_laplace);
    Term term = {.value = -near - log1p(-exp(far - near))};
    for (int sign = -1; sign <= 1; sign += 2) {
        const double end = sign < 0 ? low : high;
        if (!isfinite(end)) continue;
        const double density = sign * exp(log_density(end, is_laplace) + term.value);
        term.by_mean += density;
        term.by_log_scale += end * density;
        term.curvature += density * (is_laplace ? copysign(1, end) : end);
    }
    term.curvature = fmax(term.curvature + term.by_mean * term.by_mean, 1e-12);
    return term;
}
