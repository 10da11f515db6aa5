/* What the printed part of a model relies on. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The sensitivities to this many parameters share a register. */
#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define HOT static __attribute__((noinline))
#define COLD static __attribute__((noinline, cold))

/* A state that is slightly negative by integration error counts as zero. */
static inline double power(double base, double exponent) {
    if (exponent == 2) return base * base;
    if (exponent == 1) return base;
    if (base < 0 && exponent != floor(exponent)) base = 0;
    return exponent == 0.5 ? sqrt(base) : pow(base, exponent);
}

static inline double power_slope(double base, double exponent, double value) {
    return base != 0 ? exponent * value / base : exponent == 1;
}

static inline double log_or_zero(double value) { return value > 0 ? log(value) : 0; }

/* The LU of a model that is too large to unroll. A row's upper part ends at its diagonal. */
static inline void factor_by_tables(int n, int n_jacobian, int n_factors, const int *order,
                                    const int *column, const int *place, const int *diagonal,
                                    const int *n_beside, const int *first_lower, const int *lower,
                                    const double *by_state, double shift, double *restrict lu) {
    double row[n];
    memset(lu, 0, n_factors * sizeof(double));
    for (int k = 0; k < n_jacobian; k++) lu[place[k]] = -by_state[k];
    for (int rank = 0; rank < n; rank++) {
        const int i = order[rank], last = diagonal[i], first = last - n_beside[i];
        for (int k = first_lower[rank]; k < first_lower[rank + 1]; k++)
            row[column[lower[k]]] = lu[lower[k]];
        for (int k = first; k <= last; k++) row[column[k]] = lu[k];
        for (int k = first_lower[rank]; k < first_lower[rank + 1]; k++) {
            const int j = column[lower[k]];
            const double multiple = lu[lower[k]] = row[j] * lu[diagonal[j]];
            for (int m = diagonal[j] - n_beside[j]; m < diagonal[j]; m++)
                row[column[m]] -= multiple * lu[m];
        }
        for (int k = first; k < last; k++) lu[k] = row[column[k]];
        lu[last] = 1 / (row[i] + shift);
    }
}
