/* What the files of the likelihood share among themselves. */
#pragma once

#include "../vectors.h"
#include "likelihood.h"

enum { N_SUMS = 5 };     /* per parameter in closed form */
enum { MOST_SUMS = 16 }; /* parts of one sum, which the crew may take at once */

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
    double *jacobian;     /* block by block, by the linear values */
    double *noise;        /* the same for log(sd) */
    size_t *block_begins; /* per run */
    size_t widest;        /* the stride of a block */
    int n_chunks;
    size_t per_chunk;
    double *for_chunks;
    double *gram;
    double *per_x; /* per column: the slope of the linear value by the parameter */
    double *in_block[2];
    double *in_columns[2];
    double *in_rows[2]; /* the slopes of a sum by each row's deviation, and by its log(sd) */
    double *by_value;
    double *pulled_back; /* per piece and value */
    Projection projection;
};

INLINE int block_width(const Columns *columns, int run) {
    return columns->first[run + 1] - columns->first[run];
}

INLINE int block_stride(const Columns *columns, int run) {
    return (block_width(columns, run) + 3) / 4 * 4;
}

INLINE size_t cell_of(const Layout *layout, int run, int i) {
    return layout->first_cell[run] + (size_t)(i - layout->first_row[run]) * layout->stride[run];
}

/* Without its value. */
INLINE Term term_of(const Workspace *workspace, int i, double deviation) {
    const Rows *rows = workspace->likelihood->rows;
    const double sd = workspace->sd[i];
    const double r = deviation / sd;
    const Distribution *noise = rows->noise[i];
    if (rows->kind[i] == LIMIT) return (Term){0, r, 0, r != 0 || rows->low[i] == rows->high[i]};
    if (rows->kind[i] == CENSORED)
        return censored_term(rows->low[i] / sd - r, rows->high[i] / sd - r, noise);
    const double slope = noise->slope(r);
    return (Term){0, slope, 1 - r * slope, noise->weight(r)};
}

INLINE double emphasis_of(const Workspace *workspace, int i) {
    return workspace->emphasis ? workspace->emphasis[i] : 1;
}

/* A value of 0 has no logarithm, but is surely below any limit of detection. */
INLINE int is_under_floor(const Rows *rows, int i, double y) {
    return rows->kind[i] == CENSORED && rows->per_log[i] && y < CENSORED_FLOOR;
}

INLINE double deviation_by_y(const Workspace *workspace, int i) {
    const Rows *rows = workspace->likelihood->rows;
    const double log_threshold = workspace->log_thresholds ? workspace->log_thresholds[i] : 0;
    const double e = emphasis_of(workspace, i);
    if (log_threshold)
        return e * hypot(rows->data[i], log_threshold) / hypot(workspace->y[i], log_threshold);
    if (is_under_floor(rows, i, workspace->y[i])) return 0;
    return e * (rows->per_log[i] ? rows->per_log[i] / workspace->y[i] : 1);
}

/* Some rows of one run. */
typedef struct {
    int run;
    int first;
    int end;
    size_t first_cell; /* in the Jacobian */
    double *sum;       /* per column of the block; it begins as zero */
    double *spare;     /* of the same length */
} Stretch;

typedef void OnStretch(const Workspace *workspace, const Stretch *stretch, const void *context);

/* Visits all rows, and adds up the sums of their stretches by column. */
void sum_over_rows(const Workspace *workspace, OnStretch *on_stretch, const void *context,
                   double *into);

/* Sets the workspace's status, and returns whether it has finished. */
int simulate_in_pieces(Workspace *workspace, const Simulator *simulator, const Task *task);

Task task_of(const Workspace *workspace, const Simulator *simulator, Accuracy accuracy);
int finish_derivatives(Workspace *workspace, int with_hessian);
void solve_means(Workspace *workspace, int is_first_pass);
void solve_sigmas(Workspace *workspace, const double *deviations);
int adjoint_gradient(Workspace *workspace, const Simulator *simulator, Accuracy accuracy,
                     const Evaluation *at);
void project_out(Workspace *workspace);
