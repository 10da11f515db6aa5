/* What the files of the likelihood share among themselves. */
#pragma once

#include "../vectors.h"
#include "likelihood.h"

enum { N_SUMS = 5 }; /* per parameter in closed form */

/* With L L' the Hessian of the solved means that are inside their bounds, a row of `follow` is
 * L^-1 times their coupling to one searched parameter. */
typedef struct {
    int count;
    int *column;
    double *cholesky; /* with the inverses on its diagonal */
    double *follow;
    double *solved;
} Projection;

struct Scratch {
    Arena arena;
    double *target; /* per row: the data on the scale of the noise */
    double constant;
    int n_data;           /* the rows that are no limits */
    int has_noise_slopes; /* whether any c is simulated */
    double *sums;
    double *jacobian; /* block by block, by the linear values */
    double *noise;    /* one block of the slopes of log(sd) */
    double *gram;
    double *stretch; /* per column: the slope of the linear value by the parameter */
    double *in_block[2];
    double *in_columns[2];
    double *in_rows[2];
    double *by_value;
    Projection projection;
};

INLINE int block_width(const Columns *columns, int run) {
    return columns->first[run + 1] - columns->first[run];
}

INLINE int block_stride(const Columns *columns, int run) {
    return (block_width(columns, run) + 3) / 4 * 4;
}

void solve_means(Room *room, int is_first_pass);
void solve_sigmas(Room *room, const double *deviations);
int pull_back(Room *room, const Simulator *simulator, Task task, const Evaluation *at);
void project_out(Room *room);
