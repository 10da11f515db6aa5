/* Cuts a sum over the rows of the Jacobian into chunks for the crew. */

#include "scratch.h"

typedef struct {
    const Workspace *workspace;
    OnStretch *visit;
    const void *context;
} Visit;

static double *sum_of(const Scratch *scratch, int chunk) {
    return scratch->for_chunks + chunk * scratch->per_chunk;
}

static void visit_chunk(void *context, int chunk) {
    const Visit *visit = context;
    const Likelihood *l = visit->workspace->likelihood;
    const Scratch *scratch = visit->workspace->scratch;
    const int *first_row = l->layout->first_row;
    const int first = (long)l->rows->count * chunk / scratch->n_chunks;
    const int end = (long)l->rows->count * (chunk + 1) / scratch->n_chunks;
    double *sum = sum_of(scratch, chunk);
    Stretch stretch = {.sum = sum + l->columns->count};
    stretch.spare = stretch.sum + scratch->widest;
    clear(l->columns->count, sum);
    for (int run = 0; run < l->layout->n_runs && first_row[run] < end; run++) {
        const int *columns = l->columns->of_block + l->columns->first[run];
        const size_t stride = block_stride(l->columns, run);
        if (first_row[run + 1] <= first) continue;
        stretch.run = run;
        stretch.first = first_row[run] > first ? first_row[run] : first;
        stretch.end = first_row[run + 1] < end ? first_row[run + 1] : end;
        stretch.first_cell = scratch->block_begins[run] + (stretch.first - first_row[run]) * stride;
        clear(stride, stretch.sum);
        visit->visit(visit->workspace, &stretch, visit->context);
        for (int k = 0; k < block_width(l->columns, run); k++) sum[columns[k]] += stretch.sum[k];
    }
}

void sum_over_rows(const Workspace *workspace, OnStretch *on_stretch, const void *context,
                   double *into) {
    const Scratch *scratch = workspace->scratch;
    const int n = workspace->likelihood->columns->count;
    Visit visit = {workspace, on_stretch, context};
    share_out(workspace->crew, scratch->n_chunks, visit_chunk, &visit);
    clear(n, into);
    for (int chunk = 0; chunk < scratch->n_chunks; chunk++)
        add_multiple(n, 1, sum_of(scratch, chunk), into);
}
