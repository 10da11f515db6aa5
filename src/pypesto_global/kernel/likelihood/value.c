/* From a simulation to the value. */

#include "scratch.h"

/* per accuracy, where the weights of a scale depend on the sigmas */
static const int PASSES[] = {3, 6, 40};

void set_values(Room *room) {
    const Parameters *parameters = room->likelihood->parameters;
    for (int p = 0; p < parameters->count; p++) {
        const double log_of_base = parameters->log_of_base[p];
        room->values[p] = log_of_base ? exp(room->full[p] * log_of_base) : room->full[p];
    }
}

INLINE double y_of(const Room *room, int i) {
    const Rows *rows = room->likelihood->rows;
    return room->values[rows->scale[i]] * room->observations.h[i] + room->values[rows->offset[i]];
}

INLINE double deviation_of(const Room *room, int i, double y) {
    const Rows *rows = room->likelihood->rows;
    const double target = room->scratch->target[i];
    const double knee = room->knees ? room->knees[i] : 0;
    const double e = emphasis_of(room, i);
    if (knee) return e * hypot(target, knee) * (asinh(y / knee) - asinh(target / knee));
    return e * ((rows->per_log[i] ? log(y) * rows->per_log[i] : y) - target);
}

/* Leaves in `sd` the noise scales at sigma = 1. */
static void predict(Room *room, double *restrict deviations) {
    const Rows *rows = room->likelihood->rows;
    const double *c = room->observations.c;
    for (int i = 0; i < rows->count; i++) {
        room->y[i] = y_of(room, i);
        room->sd[i] = rows->is_tied[i] ? c[i] * room->values[rows->scale[i]] : c[i];
        deviations[i] = deviation_of(room, i, room->y[i]);
    }
}

static void solve_and_predict(Room *room, Accuracy accuracy, double *deviations) {
    const Likelihood *l = room->likelihood;
    const ClosedForms *closed = l->closed;
    for (int k = 0; k < closed->count; k++) room->values[closed->index[k]] = 1;
    for (int pass = 0; pass < (closed->is_coupled ? PASSES[accuracy] : 1); pass++) {
        if (l->columns->count > l->columns->n_searched) solve_means(room, pass == 0);
        predict(room, deviations);
        solve_sigmas(room, deviations);
    }
    for (int k = 0; k < closed->count; k++) {
        const int p = closed->index[k];
        const double log_of_base = l->parameters->log_of_base[p];
        const double value = log_of_base ? log(room->values[p]) / log_of_base : room->values[p];
        room->full[p] = clip(value, l->parameters->lower[p], l->parameters->upper[p]);
    }
}

/* The mean squared residual, above a floor at which integration error is all that is left. */
static double unit_of(const Room *room, double squares) {
    const Scratch *scratch = room->scratch;
    if (squares < 1e-3 * scratch->n_data)
        for (int i = 0; i < room->likelihood->rows->count; i++)
            squares += 1e-11 * square(scratch->target[i] / room->sd[i]);
    return squares > 0 ? squares / scratch->n_data : 1;
}

static void add_up_rows(Room *room, Evaluation *into) {
    const Rows *rows = room->likelihood->rows;
    double value = room->scratch->constant;
    double squares = 0;
    double product = 1; /* of noise scales, so that one logarithm serves many rows */
    room->penalty = 0;
    for (int i = 0; i < rows->count; i++) {
        const int kind = rows->kind[i];
        if (kind == LIMIT) {
            const double excess = room->y[i] - clip(room->y[i], rows->low[i], rows->high[i]);
            const int is_open = rows->low[i] == -INFINITY && rows->high[i] == INFINITY;
            into->deviations[i] = is_open ? 0 : excess; /* even where it is undefined */
            room->penalty += 0.5 * square(into->deviations[i] / room->sd[i]);
            continue;
        }
        room->sd[i] *= room->values[rows->sigma[i]];
        const double sd = room->sd[i];
        const double r = into->deviations[i] / sd;
        if (!(sd > 0)) value = NAN;
        if (kind == CENSORED_NORMAL || kind == CENSORED_LAPLACE) {
            const double low = rows->low[i] / sd - r;
            value += censored_term(low, rows->high[i] / sd - r, kind == CENSORED_LAPLACE).value;
            continue;
        }
        squares += r * r;
        value += kind == LAPLACE ? fabs(r) : 0.5 * r * r;
        product *= sd;
        if (product > 1e-100 && product < 1e100) continue;
        value += log(product);
        product = 1;
    }
    into->value = value + log(product) + room->penalty;
    into->unit = unit_of(room, squares);
}

static void begin_evaluation(const Room *room, Evaluation *into) {
    const Parameters *parameters = room->likelihood->parameters;
    for (int k = 0; k < parameters->n_free; k++)
        into->point[k] = room->full[parameters->free_index[k]];
    into->value = INFINITY;
    into->squares = NAN;
    into->n_rows = room->likelihood->rows->count;
}

void score(Room *room, int solves, Accuracy accuracy, Evaluation *into) {
    const Likelihood *l = room->likelihood;
    if (solves && l->closed->count)
        solve_and_predict(room, accuracy, into->deviations);
    else
        predict(room, into->deviations);
    begin_evaluation(room, into);
    add_up_rows(room, into);
    for (int k = 0; k < l->n_priors; k++)
        into->value += prior_term(l->priors + k, room->full[l->priors[k].parameter]).value;
    if (!isfinite(into->value)) into->value = INFINITY;
}

Task task_of(const Room *room, const Simulator *simulator, Accuracy accuracy) {
    return (Task){
        .values = room->values,
        .tolerances = simulator->tolerances + accuracy,
        .cancelled = simulator->cancelled,
    };
}

typedef struct {
    Watch watch;
    const Room *room;
    double misfit;
} Tally;

/* A scale or an offset that is still to be solved could make up for any deviation. */
static void add_to_tally(Watch *watch, int first, int end) {
    Tally *tally = (Tally *)watch;
    const Room *room = tally->room;
    const Rows *rows = room->likelihood->rows;
    const int *kinds = room->likelihood->closed->kind;
    for (int i = first; i < end; i++) {
        const int is_known =
            kinds[rows->scale[i]] == SEARCHED && kinds[rows->offset[i]] == SEARCHED;
        if (is_known && rows->kind[i] == NORMAL)
            tally->misfit += square(room->weights[i] * deviation_of(room, i, y_of(room, i)));
    }
    watch->has_seen_enough = tally->misfit > room->ceiling;
}

int evaluate(Room *room, const Simulator *simulator, int solves, Accuracy accuracy,
             Derivatives wanted, Evaluation *into) {
    Tally tally = {.watch.see = add_to_tally, .room = room};
    Task task = task_of(room, simulator, accuracy);
    task.is_sensitive = wanted == WITH_GRADIENT || wanted == WITH_HESSIAN;
    task.watch = room->ceiling ? &tally.watch : NULL;
    set_values(room);
    room->status = simulator->simulate(simulator->experiments, &task, &room->observations);
    if (room->status != FINISHED) {
        begin_evaluation(room, into);
        return 0;
    }
    score(room, solves, accuracy, into);
    if (wanted == VALUE_ONLY || into->value == INFINITY) return 0;
    if (wanted == BY_ADJOINTS) return adjoint_gradient(room, simulator, accuracy, into);
    return differentiate(room, into, wanted == WITH_HESSIAN);
}
