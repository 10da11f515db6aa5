/* The negative log-posterior of simulated outputs.
 *
 * A row is predicted as y = scale h + offset, with the noise scale sd = sigma c, times the scale if
 * the two are tied. With d its deviation on the scale of the noise and r = d / sd, it adds
 * log(sd), its distribution's misfit of r, and a constant. The gradient is exact. The Hessian is
 * Gauss and Newton's: each misfit counts as a reweighted square, and a noise scale adds its
 * Fisher information. Parameters in closed form are projected out (variable projection).
 *
 * Parameters are counted as in the problem's full vector, which is followed by a 1 and a 0. */
#pragma once

#include "../algebra.h"
#include "../least_squares.h"
#include "../simulator.h"
#include "noise.h"
#include "priors.h"

typedef struct {
    int count;
    const double *log_of_base; /* 0 on the linear scale */
    const double *lower;       /* on the parameter's scale */
    const double *upper;
    const double *linear_lower;
    const double *linear_upper;
    int n_free;
    const int *free_index;
} Parameters;

/* How a parameter is solved; closed_forms.c has the formulas. */
typedef enum { SEARCHED, ALONE, PAIRED, LOGGED, TIED, OFFSET, SIGMA } ClosedKind;

typedef struct {
    int count;
    const int *index;
    const int *kind;     /* per parameter */
    const int *partner;  /* per parameter: the offset of a paired scale */
    const double *power; /* per parameter: that of a sigma's distribution */
    int is_coupled;      /* whether the means and the sigmas must be solved in turns */
} ClosedForms;

/* In the order of the simulator's layout. */
typedef struct {
    int count;
    const int *kind;
    const Distribution *const *noise;
    const double *data;
    const double *per_log; /* 1 / log(base) of the noise's scale, or 0 where that is linear */
    const double *low;     /* the ends of a censored row or a limit */
    const double *high;
    const int *scale;
    const int *offset;
    const int *sigma;
    const int *is_tied;
} Rows;

/* The Jacobian's columns are the searched parameters, then the solved scales and offsets. Each
 * run's rows form one dense block, over only the columns that they depend on. */
typedef struct {
    int n_searched;
    int count;
    const int *parameter;   /* per column */
    const int *first;       /* per run: where its block's columns begin in `of_block` */
    const int *of_block;    /* those that the simulator gives come first */
    const int *n_simulated; /* per run */
    const int *scale_place; /* per row: within its block, or -1 */
    const int *offset_place;
    const int *sigma_place;
} Columns;

/* It is only read, so threads may share it. */
typedef struct {
    const Layout *layout;
    const Parameters *parameters;
    const ClosedForms *closed;
    const Rows *rows;
    const Columns *columns;
    int n_priors;
    const Prior *priors;
    const Blas *blas;
    int is_matrix_free; /* whether a workspace has no space for Jacobians and Hessians */
} Likelihood;

typedef struct Scratch Scratch;

/* Where one thread evaluates a likelihood. */
typedef struct {
    const Likelihood *likelihood;
    Observations observations; /* The caller sets c where the simulator does not. */
    Crew *crew;                /* or NULL; the caller sets it */
    Status status;             /* of the last simulation */
    double *full;              /* the point, on the parameters' scales; the caller sets it */
    double *values;            /* the same, linear */
    /* With these, the caller may distort the fit for a while. With a log_threshold, a deviation is
     * that of asinh(y / log_threshold), which keeps a slope where y is too small by many decades.
     */
    const double *log_thresholds; /* per row, 0 for none; or NULL */
    const double *emphasis;       /* per row, a factor of its deviation; or NULL */
    double *y;
    double *sd;
    double *weights; /* of the rows of the last Jacobian */
    double penalty;  /* what the limits add to the value */
    double *gradient;
    double *hessian; /* a row has a cell for each column */
    Scratch *scratch;
} Workspace;

/* NULL if there is no memory. */
Workspace *new_workspace(const Likelihood *likelihood);
void free_workspace(Workspace *workspace);

/* An evaluation is these steps in order, with a simulation of `values` after the first. */
void set_values(Workspace *workspace);
void score(Workspace *workspace, int solves, Accuracy accuracy, Evaluation *into);
int differentiate(Workspace *workspace, const Evaluation *at,
                  int with_hessian); /* whether all is finite */

/* BY_ADJOINTS gives the gradient alone, at a cost that does not grow with the parameters. */
typedef enum { VALUE_ONLY, WITH_GRADIENT, WITH_HESSIAN, BY_ADJOINTS } Derivatives;

/* All of them, on generated code. Returns whether the derivatives are there. */
int evaluate(Workspace *workspace, const Simulator *simulator, int solves, Accuracy accuracy,
             Derivatives wanted, Evaluation *into);

/* After a simulation with sensitivities: the slopes of the deviations and of log(sd), by rows. */
void dense_slopes(Workspace *workspace, double *mean, double *noise);

/* After `differentiate` with the Hessian: the weighted Jacobian by the searched parameters. */
void dense_jacobian(Workspace *workspace, double *into);
Slopes slopes_of(Workspace *workspace, const Evaluation *at);
