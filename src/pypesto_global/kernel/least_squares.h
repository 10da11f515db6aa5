/* The second interface: what a descent needs of a least-squares problem. The likelihood fills it in
 * C. For a sum of objectives or a user's residuals, Python fills it from a dense Jacobian. */
#pragma once

typedef enum { ROUGH, FINE, FULL } Accuracy;

typedef struct {
    double value;   /* infinite if the evaluation failed */
    double unit;    /* the size of a change in the value that matters */
    double squares; /* half their sum, if the value is another function than that; else NaN */
    int n_rows;
    double *deviations; /* simulation minus data; NULL if there are none */
    double *point;      /* all free parameters, with those that were solved in closed form */
} Evaluation;

/* J' (w (trial - base) - J step): what the residuals' departure from a line adds to the gradient */
typedef void Bend(void *context, const Evaluation *base, const Evaluation *trial,
                  const double *step, double *into);

/* The derivatives at one point, by the parameters x. */
typedef struct {
    const double *gradient;
    const double *hessian; /* positive semi-definite */
    int stride;            /* of its rows */
    const double *per_z;   /* the slope of x by the search coordinate, or NULL for 1 */
    double misfit;         /* the sum of the squared weighted deviations */
    Bend *bend;
    void *context;
} Slopes;

typedef struct {
    int n_columns;
    const double *jacobian; /* of the weighted deviations, row by row */
    const double *weights;
} DenseJacobian;

/* Its context is a DenseJacobian. */
void dense_bend(void *context, const Evaluation *base, const Evaluation *trial, const double *step,
                double *into);
