/* What one data row adds to the negative log-likelihood. */
#pragma once

typedef enum { NORMAL, LAPLACE, CENSORED_NORMAL, CENSORED_LAPLACE, LIMIT } RowKind;

/* The mean is measured in units of the noise scale. */
typedef struct {
    double value;
    double by_mean;
    double by_log_scale;
    double curvature; /* by the mean */
} Term;

/* For a value known to lie in a range. The ends are less the mean, and over the noise scale. */
Term censored_term(double low, double high, int is_laplace);
