/* Work on several runs, or several matrices, in the lanes of one vector. */
#pragma once

/* Whether abreast.c has any work: the runs of a problem with many, or the factors of a large model.
 */
#if MANY_RUNS || !defined(IS_UNROLLED)
#define HAS_BATCH 1
#else
#define HAS_BATCH 0
#endif

typedef struct Batch Batch;

typedef struct {
    const double *by_state;
    double shift;
    double *lu; /* gets the factors of shift - J */
} Matrix;

/* One run's step. The fields are those of an Origin and a Step. */
typedef struct {
    const double *c; /* NULL if they are those of this lane's last step */
    const double *x;
    const double *f;
    const double *by_state;
    const double *by_time;
    double t;
    double h;
    int checks_inside; /* whether the error of the interpolant counts too */
    double *change;
    double *bend;
    double *twist;
    double *weight;
    double error;
} Stride;

/* NULL if there is no memory. One `free` releases it. */
Batch *new_batch(void);
void factor_abreast(Batch *batch, int count, const Matrix *matrices);

/* There is a stride for each lane. One with no `x` is idle. */
void step_abreast(Batch *batch, const Tolerances *tolerances, Stride *strides);
