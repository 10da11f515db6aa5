/* Variable projection: the solved scales and offsets follow each step of the searched parameters.
 * Those on a bound stay there. */

#include "scratch.h"

/* b becomes L^-1 b. */
INLINE void solve_lower(const Projection *p, double *b) {
    for (int a = 0; a < p->count; a++) {
        const double *row = p->cholesky + a * p->count;
        b[a] = (b[a] - dot(a, row, b)) * row[a];
    }
}

/* L^-1 times the cells of a vector over all columns that belong to the moving means. */
INLINE void gather(const Projection *p, const double *vector, double *into) {
    for (int a = 0; a < p->count; a++) into[a] = vector[p->column[a]];
    solve_lower(p, into);
}

/* From a gradient by all columns to the one by the searched parameters. */
INLINE void reduce(const Workspace *workspace, const double *vector, double *into) {
    const Projection *p = &workspace->scratch->projection;
    gather(p, vector, p->solved);
    for (int j = 0; j < workspace->likelihood->columns->n_searched; j++)
        into[j] = vector[j] - dot(p->count, p->follow + j * p->count, p->solved);
}

static void factor_means(const Workspace *workspace, Projection *p) {
    const Likelihood *l = workspace->likelihood;
    p->count = 0;
    for (int column = l->columns->n_searched; column < l->columns->count; column++) {
        const int index = l->columns->parameter[column];
        const double value = workspace->values[index];
        if (value > l->parameters->linear_lower[index]
            && value < l->parameters->linear_upper[index])
            p->column[p->count++] = column;
    }
    for (int a = 0; a < p->count; a++) {
        double *row = p->cholesky + a * p->count;
        const double *cells = workspace->hessian + (size_t)p->column[a] * l->columns->count;
        for (int b = 0; b < a; b++) {
            const double *above = p->cholesky + b * p->count;
            row[b] = (cells[p->column[b]] - dot(b, row, above)) * above[b];
        }
        const double pivot = cells[p->column[a]] * (1 + 1e-10) - dot(a, row, row);
        row[a] = pivot > 0 ? 1 / sqrt(pivot) : 0;
    }
}

WIDE static void take_schur_complement(Workspace *workspace, const Projection *p) {
    const size_t size = workspace->likelihood->columns->count;
    for (int j = 0; j < workspace->likelihood->columns->n_searched; j++) {
        double *row = p->follow + j * p->count;
        gather(p, workspace->hessian + j * size, row);
        for (int k = 0; k <= j; k++) {
            workspace->hessian[j * size + k] -= dot(p->count, row, p->follow + k * p->count);
            workspace->hessian[k * size + j] = workspace->hessian[j * size + k];
        }
    }
}

void project_out(Workspace *workspace) {
    Projection *p = &workspace->scratch->projection;
    factor_means(workspace, p);
    if (!p->count) return;
    take_schur_complement(workspace, p);
    reduce(workspace, workspace->gradient, workspace->gradient);
}

/* From a step of the searched parameters to that of all columns. */
INLINE void extend(const Workspace *workspace, const double *step, double *move) {
    const Columns *columns = workspace->likelihood->columns;
    const Projection *p = &workspace->scratch->projection;
    clear(columns->count, move);
    copy(columns->n_searched, step, move);
    clear(p->count, p->solved);
    for (int j = 0; j < columns->n_searched; j++)
        add_multiple(p->count, -step[j], p->follow + j * p->count, p->solved);
    for (int a = p->count - 1; a >= 0; a--) {
        const double *row = p->cholesky + a * p->count;
        move[p->column[a]] = p->solved[a] * row[a];
        add_multiple(a, -move[p->column[a]], row, p->solved);
    }
}

typedef struct {
    const double *base; /* deviations */
    const double *trial;
    const double *move; /* of each column's linear value */
} Departure;

WIDE static void bend_rows(const Workspace *workspace, const Stretch *stretch,
                           const void *context) {
    const Departure *departure = context;
    const Columns *all = workspace->likelihood->columns;
    const int *columns = all->of_block + all->first[stretch->run];
    const int stride = block_stride(all, stretch->run);
    const double *row = workspace->scratch->jacobian + stretch->first_cell;
    double *own = stretch->spare;
    clear(stride, own);
    for (int k = 0; k < block_width(all, stretch->run); k++) own[k] = departure->move[columns[k]];
    for (int i = stretch->first; i < stretch->end; i++, row += stride) {
        const double moved = workspace->weights[i] * (departure->trial[i] - departure->base[i]);
        add_multiple(stride, moved - dot(stride, row, own), row, stretch->sum);
    }
}

static void bend(void *context, const Evaluation *base, const Evaluation *trial, const double *step,
                 double *into) {
    const Workspace *workspace = context;
    const int n_columns = workspace->likelihood->columns->count;
    const double *per_x = workspace->scratch->per_x;
    double *move = workspace->scratch->in_columns[0];
    double *pull = workspace->scratch->in_columns[1];
    const Departure departure = {base->deviations, trial->deviations, move};
    extend(workspace, step, move);
    for (int a = 0; a < n_columns; a++) move[a] *= per_x[a];
    sum_over_rows(workspace, bend_rows, &departure, pull);
    for (int a = 0; a < n_columns; a++) pull[a] *= per_x[a];
    reduce(workspace, pull, into);
}

Slopes slopes_of(Workspace *workspace, const Evaluation *at) {
    Slopes slopes = {
        .gradient = workspace->gradient,
        .hessian = workspace->hessian,
        .stride = workspace->likelihood->columns->count,
        .bend = bend,
        .context = workspace,
    };
    for (int i = 0; i < at->n_rows; i++)
        slopes.misfit += square(workspace->weights[i] * at->deviations[i]);
    return slopes;
}

void dense_jacobian(Workspace *workspace, double *into) {
    const Likelihood *l = workspace->likelihood;
    const Scratch *scratch = workspace->scratch;
    const double *row = scratch->jacobian;
    double *whole = scratch->in_columns[0];
    for (int run = 0; run < l->layout->n_runs; run++) {
        const int *columns = l->columns->of_block + l->columns->first[run];
        clear(l->columns->count, whole);
        for (int i = l->layout->first_row[run]; i < l->layout->first_row[run + 1]; i++) {
            for (int k = 0; k < block_width(l->columns, run); k++)
                whole[columns[k]] = row[k] * scratch->per_x[columns[k]];
            reduce(workspace, whole, into + (size_t)i * l->columns->n_searched);
            row += block_stride(l->columns, run);
        }
    }
}
