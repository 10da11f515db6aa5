/* What one data row adds to the negative log-likelihood. */
#pragma once

typedef enum { MEASURED, CENSORED, LIMIT } RowKind;

/* A symmetric one, whose density at the residual r is exp(-misfit(r) - log_normalizer). */
typedef struct {
    const char *name;
    double log_normalizer;
    double power; /* p, if the misfit is |r|^p / p, so that a sigma has a closed form; else 0 */
    double (*misfit)(double r);
    double (*slope)(double r);  /* of the misfit */
    double (*weight)(double r); /* slope / r, kept finite: the curvature of reweighted squares */
    double (*log_cdf)(double r);
} Distribution;

/* NULL if there is none. */
const Distribution *distribution_named(const char *name);

/* The mean is measured in units of the noise scale. */
typedef struct {
    double value;
    double by_mean;
    double by_log_scale;
    double curvature; /* by the mean */
} Term;

/* On a log scale, a censored row counts any smaller value as this one. */
extern const double CENSORED_FLOOR;

/* For a value known to lie in a range. The ends are less the mean, and over the noise scale. */
Term censored_term(double low, double high, const Distribution *noise);
