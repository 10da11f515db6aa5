/* The likelihood of fast_path.py, compiled. Python reads its structures from this file. */

#include "simulator.h"

typedef enum { NORMAL, LAPLACE, CENSORED_NORMAL, CENSORED_LAPLACE, LIMIT } RowKind;

/* How a parameter is solved in closed form; closed_form.py has the formulas. */
typedef enum { SEARCHED, ALONE, PAIRED, LOGGED, TIED, OFFSET, SIGMA, LAPLACE_SIGMA } ClosedKind;

/* The negative log-density, and if `slopes` is given its first two derivatives. */
typedef double Prior(int number, double x, double *slopes);

/* Rows are in the simulator's order. Parameters are counted as in the problem's full vector, which
 * is followed by a 1 and a 0. The columns are the searched parameters, then solved means. */
typedef struct {
    Simulate *simulate;
    const Experiments *experiments;
    const Tolerances *tolerances; /* per accuracy, as are the passes */
    const int *passes;
    Observations *observations;
    int computes_noise;

    int n_full;
    double *full;
    const double *log_of_base;
    const double *lower; /* on the parameter's scale */
    const double *upper;
    const double *linear_lower;
    const double *linear_upper;
    int n_free;
    const int *free_index;
    int n_searched;
    int n_columns;
    const int *column_index;
    int n_closed;
    const int *closed_index;
    const int *closed_kind; /* per parameter */
    const int *partner;     /* per parameter: the offset of a paired scale */

    int n_rows;
    int n_data; /* the rows that are no limits */
    const int *kind;
    const double *data;
    const double *target;  /* the data on the scale of the noise */
    const double *per_log; /* 0 where that is linear */
    const double *low;     /* of censored rows and limits */
    const double *high;
    const int *scale;
    const int *offset;
    const int *sigma;
    const int *is_tied;
    double constant;

    const int *first_column; /* per run: where its block's columns begin in the next array */
    const int *block_column; /* those that the simulator gives come first */
    const int *n_simulated;
    const int *scale_place; /* per row: within its block, or -1 */
    const int *offset_place;
    const int *sigma_place;

    int n_priors;
    const int *prior_index;
    const int *prior_column;
    const double *parabola; /* per prior: centre and three coefficients, or NaN */
    Prior *prior;

    double *values; /* from here on, room to work in */
    double *sums;
    double *y;
    double *sd;
    double *weight;   /* of the rows of the last Jacobian */
    double *jacobian; /* block by block, each row padded to a multiple of four */
    double *noise;
    double *gram;
    double *stretch;
    double *gradient;
    double *hessian; /* n_columns to a row */
    double *follow;
    double *cholesky;
    int *moving;
    int n_moving;
    int status;
} Likelihood;

typedef struct {
    double value;
    double variance;
    double *point;
    double *deviations;
    int has_slopes;
} Evaluation;

/* At the searched parameters x. With `sensitive`, also the likelihood's gradient and Hessian. */
void evaluate(Likelihood *l, const double *x, int accuracy, int sensitive, Evaluation *into);

void add_derivatives(Likelihood *l, Evaluation *at);

/* J' (w (trial - base) - J step) for the last Jacobian. `room` takes two vectors of columns. */
void bend(const Likelihood *l, const Evaluation *base, const Evaluation *trial, const double *step,
          double *room, double *into);

typedef struct {
    double value;
    double by_mean;
    double by_log_scale;
    double curvature;
} Term;

Term censored_term(double low, double high, int is_laplace);

static inline double clip(double value, double low, double high) {
    return value > low ? (value < high ? value : high) : low;
}

static inline double dot(int n, const double *a, const double *b) {
    double sum[4] = {0};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int k = 0; k < 4; k++) sum[k] += a[i + k] * b[i + k];
    for (; i < n; i++) sum[0] += a[i] * b[i];
    return sum[0] + sum[1] + sum[2] + sum[3];
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

static inline void add_multiple(int n, double factor, const double *restrict a,
                                double *restrict into) {
    int i = 0;
    for (; i + 4 <= n; i += 4) *(Four *)(into + i) += factor * *(const Four *)(a + i);
    for (; i < n; i++) into[i] += factor * a[i];
}
