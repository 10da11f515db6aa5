#include "loop.h"
#include "descent/iteration.h"
#include "clock.h"

static void move_to_asked(const Descent *d, Workspace *workspace, double *per_z) {
    const Likelihood *l = workspace->likelihood;
    const Bounds *bounds = d->within->bounds;
    for (int i = 0; i < bounds->n; i++) {
        const int p = l->columns->parameter[i];
        workspace->full[p] = d->asked[i];
        per_z[i] = 1;
        if (!bounds->is_log[i]) continue;
        workspace->full[p] =
            clip(pow(10, d->asked[i]), l->parameters->lower[p], l->parameters->upper[p]);
        per_z[i] = M_LN10 * workspace->full[p];
    }
}

static void note_iterate(const Evaluation *best, int n_free, Course *course) {
    double *row = course->iterates + (size_t)course->n_iterates++ * (n_free + 2);
    row[0] = best->value;
    row[1] = best->unit;
    copy(n_free, best->point, row + 2);
}

Stage descend(Descent *d, Workspace *workspace, const Simulator *simulator, Pause pause,
              Course *course) {
    const double end = now() + pause.seconds;
    course->n_plain = 0;
    course->n_sensitive = 0;
    course->n_failed = 0;
    course->has_met_target = 0;
    while (course->n_plain + course->n_sensitive + 1 <= pause.evaluations) {
        Evaluation *into = d->slots + d->slot;
        const Derivatives wanted = d->slot == 0 ? WITH_HESSIAN : VALUE_ONLY;
        move_to_asked(d, workspace, course->per_z);
        const int has_slopes =
            evaluate(workspace, simulator, 1, d->progress.accuracy, wanted, into);
        if (workspace->status == CANCELLED || workspace->status == NO_MEMORY) break;
        course->n_plain += wanted == VALUE_ONLY;
        course->n_sensitive += wanted != VALUE_ONLY;
        course->n_failed += into->value == INFINITY;

        Slopes slopes = has_slopes ? slopes_of(workspace, into) : (Slopes){0};
        slopes.per_z = course->per_z;
        const Stage stage = tell(d, has_slopes ? &slopes : NULL);
        if (d->progress.iteration > course->n_iterates) {
            note_iterate(d->slots + d->best, workspace->likelihood->parameters->n_free, course);
            course->has_met_target = d->slots[d->best].value <= pause.target;
        }
        if (stage >= CONVERGED || course->has_met_target || now() >= end) return stage;
    }
    return ASKING;
}
