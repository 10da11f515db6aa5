/* The distributions of the noise, each at the scale 1. problem/noise.py has their other half. */

#include "noise.h"

#include <math.h>
#include <string.h>

static double normal_misfit(double r) { return 0.5 * r * r; }
static double normal_slope(double r) { return r; }
static double normal_weight(double r) { return (void)r, 1; }

static double normal_log_cdf(double z) {
    if (z > -30) return log(0.5 * erfc(-z * M_SQRT1_2));
    const double tail = 1 / (z * z); /* Mills's series, where erfc underflows */
    return -0.5 * z * z - log(-z * sqrt(2 * M_PI)) + log1p(tail * (3 * tail - 1));
}

static double laplace_slope(double r) { return (r > 0) - (r < 0); }
static double laplace_weight(double r) { return 1 / fmax(fabs(r), 1e-3); }
static double laplace_log_cdf(double z) { return z < 0 ? z - M_LN2 : log1p(-0.5 * exp(-z)); }

static const Distribution DISTRIBUTIONS[] = {
    {"normal", 0.91893853320467274178, 2, normal_misfit, normal_slope, normal_weight,
     normal_log_cdf},
    {"laplace", M_LN2, 1, fabs, laplace_slope, laplace_weight, laplace_log_cdf},
};

const Distribution *distribution_named(const char *name) {
    for (size_t k = 0; k < sizeof DISTRIBUTIONS / sizeof *DISTRIBUTIONS; k++)
        if (!strcmp(DISTRIBUTIONS[k].name, name)) return DISTRIBUTIONS + k;
    return NULL;
}
