/* Cuts a simulation into pieces for the crew: by runs, and by blocks of the parameters. */

#include "scratch.h"

/* Each block simulates the states anew, which costs as much as some 60 lanes. */
enum { LEAST_LANES = 32, FIXED_LANES = 512 };
enum { RUNS_PER_PULLBACK = 32 }; /* The last few runs of a piece leave lanes idle. */
enum { MOST_PIECES = 256 };

typedef struct {
    const Workspace *workspace;
    const Simulator *simulator;
    const Task *task;
    int n_blocks;
    int n_teams; /* which share the runs of a block */
    int next_run[MOST_PIECES];
    Status statuses[MOST_PIECES];
    int failed_runs[MOST_PIECES];
    int n_steps;
} Cut;

static int most_forward_lanes(const Experiments *e) {
    int most = 0;
    for (int run = 0; run < e->layout->n_runs; run++)
        if (!e->is_backward[run] && e->n_lanes[run] > most) most = e->n_lanes[run];
    return most;
}

static int count_blocks(const Experiments *e, const Task *task, int n_threads) {
    const int n_lanes = task->is_sensitive ? most_forward_lanes(e) : 0;
    int count = 1;
    if (!task->tolerances->slopes)
        return clip(fmin(n_threads / e->layout->n_runs, n_lanes / LEAST_LANES), 1, MOST_PIECES);
    /* Under error control the steps depend on the block, so the threads must not decide. */
    while (count * FIXED_LANES < n_lanes && count < MOST_PIECES) count *= 2;
    return count;
}

static double *gradient_of(const Workspace *workspace, int piece) {
    const size_t n_values = workspace->likelihood->parameters->count;
    return workspace->scratch->pulled_back + piece * n_values;
}

static void simulate_piece(void *context, int number) {
    Cut *cut = context;
    const Experiments *e = cut->simulator->experiments;
    const int n_runs = e->layout->n_runs;
    const int block = number % cut->n_blocks;
    Observations seen = cut->workspace->observations;
    Task task = *cut->task;
    Pullback pullback;
    task.piece = (Piece){cut->next_run + block, n_runs, 1 + (n_runs - 1) / cut->n_teams, block,
                         cut->n_blocks};
    if (task.pullback) { /* It is a sum, so each piece has fixed runs. */
        pullback = *task.pullback;
        pullback.gradient = gradient_of(cut->workspace, number);
        clear(cut->workspace->likelihood->parameters->count, pullback.gradient);
        task.pullback = &pullback;
        task.piece.next_run = cut->next_run + number;
        task.piece.end_run = n_runs * (number + 1) / cut->n_teams;
    }
    cut->statuses[number] = cut->simulator->simulate(e, &task, &seen);
    cut->failed_runs[number] = seen.failed_run;
    __atomic_fetch_add(&cut->n_steps, seen.n_steps, __ATOMIC_RELAXED);
    for (int k = 0; cut->statuses[number] != FINISHED && k < cut->n_blocks * cut->n_teams; k++)
        __atomic_store_n(cut->next_run + k, n_runs, __ATOMIC_RELAXED);
}

static void plan_cut(Cut *cut) {
    const Experiments *e = cut->simulator->experiments;
    const int n_runs = e->layout->n_runs;
    const int n_threads = crew_size(cut->workspace->crew);
    cut->n_blocks = 1;
    cut->n_teams = 1;
    if (e->is_divisible && cut->task->pullback) {
        cut->n_teams = clip(n_runs / RUNS_PER_PULLBACK, 1, MOST_SUMS);
    } else if (e->is_divisible) {
        cut->n_blocks = count_blocks(e, cut->task, n_threads);
        /* Runs that go backward all belong to the first block, so each block gets every thread. */
        cut->n_teams = clip(fmin(n_threads, n_runs), 1, MOST_PIECES / cut->n_blocks);
    }
    for (int k = 0; k < cut->n_blocks * cut->n_teams; k++)
        cut->next_run[k] = cut->task->pullback ? n_runs * k / cut->n_teams : 0;
}

int simulate_in_pieces(Workspace *workspace, const Simulator *simulator, const Task *task) {
    Cut cut;
    cut.workspace = workspace;
    cut.simulator = simulator;
    cut.task = task;
    cut.n_steps = 0;
    plan_cut(&cut);
    share_out(workspace->crew, cut.n_blocks * cut.n_teams, simulate_piece, &cut);
    workspace->observations.n_steps = cut.n_steps;
    workspace->status = FINISHED;
    for (int k = 0; k < cut.n_blocks * cut.n_teams; k++) {
        if (task->pullback)
            add_multiple(workspace->likelihood->parameters->count, 1, gradient_of(workspace, k),
                         task->pullback->gradient);
        if (cut.statuses[k] <= workspace->status) continue; /* The last ones are the gravest. */
        workspace->status = cut.statuses[k];
        workspace->observations.failed_run = cut.failed_runs[k];
    }
    return workspace->status == FINISHED;
}
