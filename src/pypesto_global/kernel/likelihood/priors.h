/* The negative log-densities of PEtab's priors. */
#pragma once

/* With a and b their two numbers, as PEtab gives them unless said otherwise. */
typedef enum {
    UNIFORM_PRIOR,
    NORMAL_PRIOR,
    LAPLACE_PRIOR,
    CAUCHY_PRIOR,
    GAMMA_PRIOR, /* shape and scale; also the exponential and chi-square ones */
    RAYLEIGH_PRIOR,
    LOG_NORMAL_PRIOR,
    LOG_LAPLACE_PRIOR,
    LOG_UNIFORM_PRIOR
} PriorKind;

typedef struct {
    PriorKind kind;
    double a;
    double b;
    double constant;    /* which normalizes it */
    double log_of_base; /* the density is that of exp(x log_of_base), or of x itself if this is 0 */
    double low;         /* the range of x outside which the density is zero */
    double high;
    int parameter;
    int column; /* among the searched parameters, or -1 */
} Prior;

typedef struct {
    double value;
    double slope;
    double curvature;
} PriorTerm;

/* By x, the parameter on its own scale. */
PriorTerm prior_term(const Prior *prior, double x);
