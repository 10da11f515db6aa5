#include "scratch.h"

enum { CELLS_PER_CHUNK = 20000 }; /* Fewer take less time than handing them to a thread. */

static void take_parts(Workspace *workspace) {
    const Likelihood *l = workspace->likelihood;
    Scratch *scratch = workspace->scratch;
    Arena *arena = &scratch->arena;
    const size_t n_rows = l->rows->count;
    const size_t n_values = l->parameters->count + 2;
    const size_t n_columns = l->columns->count;
    const size_t n_means = n_columns - l->columns->n_searched;
    const size_t n_cells = l->layout->first_cell[l->layout->n_runs];
    size_t all_blocks = 0;
    size_t widest = 0;
    scratch->block_begins = (size_t *)take(arena, l->layout->n_runs);
    for (int run = 0; run < l->layout->n_runs && !l->is_matrix_free; run++) {
        const size_t stride = block_stride(l->columns, run);
        if (scratch->block_begins) scratch->block_begins[run] = all_blocks;
        all_blocks += stride * (l->layout->first_row[run + 1] - l->layout->first_row[run]);
        if (stride > widest) widest = stride;
    }
    scratch->widest = widest;
    scratch->n_chunks = clip(all_blocks / CELLS_PER_CHUNK, 1, MOST_SUMS);
    scratch->per_chunk = n_columns + 2 * widest + ROW_PADDING; /* No two share a cache line. */
    scratch->for_chunks = take(arena, scratch->n_chunks * scratch->per_chunk);
    workspace->observations.h = take(arena, n_rows);
    workspace->observations.c = take(arena, n_rows);
    workspace->observations.dh = take(arena, n_cells);
    workspace->observations.dc = take(arena, n_cells * scratch->has_noise_slopes);
    workspace->full = take(arena, n_values);
    workspace->values = take(arena, n_values);
    workspace->y = take(arena, n_rows);
    workspace->sd = take(arena, n_rows);
    workspace->weights = take(arena, n_rows);
    workspace->gradient = take(arena, n_columns);
    workspace->hessian = take(arena, l->is_matrix_free ? 0 : n_columns * n_columns);
    scratch->target = take(arena, n_rows);
    scratch->sums = take(arena, n_values * N_SUMS);
    scratch->jacobian = take(arena, all_blocks);
    scratch->noise = take(arena, all_blocks * scratch->has_noise_slopes);
    scratch->gram = take(arena, widest * widest);
    scratch->per_x = take(arena, n_columns);
    scratch->by_value = take(arena, n_values);
    scratch->pulled_back = take(arena, MOST_SUMS * n_values);
    for (int k = 0; k < 2; k++) {
        scratch->in_block[k] = take(arena, widest);
        scratch->in_columns[k] = take(arena, n_columns);
        scratch->in_rows[k] = take(arena, n_rows);
    }
    scratch->projection.column = (int *)take(arena, n_means);
    scratch->projection.cholesky = take(arena, n_means * n_means);
    scratch->projection.follow = take(arena, (l->columns->n_searched + 1) * n_means);
    scratch->projection.solved = take(arena, n_means);
}

static void prepare_data(const Rows *rows, Scratch *scratch) {
    for (int i = 0; i < rows->count; i++) {
        scratch->n_data += rows->kind[i] != LIMIT;
        if (rows->kind[i] != MEASURED) continue;
        scratch->target[i] = rows->data[i];
        scratch->constant += rows->noise[i]->log_normalizer;
        if (!rows->per_log[i]) continue;
        scratch->target[i] = log(rows->data[i]) * rows->per_log[i];
        scratch->constant += log(rows->data[i] / rows->per_log[i]);
    }
}

Workspace *new_workspace(const Likelihood *likelihood) {
    Workspace *workspace = calloc(1, sizeof(Workspace) + sizeof(Scratch));
    if (!workspace) return NULL;
    workspace->likelihood = likelihood;
    workspace->scratch = (Scratch *)(workspace + 1);
    for (int i = 0; i < likelihood->rows->count; i++)
        workspace->scratch->has_noise_slopes |= likelihood->layout->computes_noise[i];
    take_parts(workspace);
    if (!fill_arena(&workspace->scratch->arena)) {
        free(workspace);
        return NULL;
    }
    take_parts(workspace);
    workspace->values[likelihood->parameters->count] = 1;
    prepare_data(likelihood->rows, workspace->scratch);
    return workspace;
}

void free_workspace(Workspace *workspace) {
    free(workspace->scratch->arena.memory);
    free(workspace);
}
