#include "noise.h"

#include <math.h>

const double CENSORED_FLOOR = 1e-100;

Term censored_term(double low, double high, const Distribution *noise) {
    const int flips = low > -high; /* The lower tail is the one that floats resolve. */
    const double near = noise->log_cdf(flips ? -low : high);
    const double far = noise->log_cdf(flips ? -high : low);
    Term term = {.value = -near - log1p(-exp(far - near))};
    for (int sign = -1; sign <= 1; sign += 2) {
        const double end = sign < 0 ? low : high;
        if (!isfinite(end)) continue;
        const double density = sign * exp(term.value - noise->misfit(end) - noise->log_normalizer);
        term.by_mean += density;
        term.by_log_scale += end * density;
        term.curvature += density * noise->slope(end);
    }
    const double squared = term.by_mean * term.by_mean; /* A row with a slope needs a weight. */
    term.curvature = fmax(term.curvature + squared, fmin(squared, 1e-12));
    return term;
}
