/* Powers whose slopes stay finite at a base of 0, as for a Hill term with no dose. AMICI's model
 * includes this file too, so that the two simulators agree. */
#pragma once

#include <math.h>

static inline double power(double base, double exponent) {
    if (exponent == 2) return base * base;
    if (exponent == 1) return base;
    return exponent == 0.5 ? sqrt(base) : pow(base, exponent);
}

/* By the base, given the power's value. */
static inline double power_slope(double base, double exponent, double value) {
    return base != 0 ? exponent * value / base : exponent == 1;
}

static inline double log_or_zero(double value) { return value > 0 ? log(value) : 0; }
