#include "crew.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

/* About a millisecond. Waking a thread takes longer than many a job. */
enum { LOOKS_BEFORE_SLEEP = 4000 };

struct Crew {
    int size;
    /* These three are read only by a thread that has claimed a job. */
    int count;
    Job *job;
    void *context;
    atomic_int n_unclaimed;
    atomic_int n_unfinished;
    atomic_int n_asleep;
    atomic_int is_dismissed;
    pthread_mutex_t lock;
    pthread_cond_t changed;
};

Crew *new_crew(int size) {
    Crew *crew = calloc(1, sizeof(Crew));
    if (!crew) return NULL;
    crew->size = size;
    pthread_mutex_init(&crew->lock, NULL);
    pthread_cond_init(&crew->changed, NULL);
    return crew;
}

void free_crew(Crew *crew) {
    pthread_cond_destroy(&crew->changed);
    pthread_mutex_destroy(&crew->lock);
    free(crew);
}

int crew_size(const Crew *crew) { return crew ? crew->size : 1; }

static int has_news(Crew *crew) { return crew->n_unclaimed || crew->is_dismissed; }

static int has_finished(Crew *crew) { return !crew->n_unfinished; }

static void wait_until(Crew *crew, int (*holds)(Crew *)) {
    for (int look = 0; look < LOOKS_BEFORE_SLEEP; look++) {
        if (holds(crew)) return;
        sched_yield();
    }
    pthread_mutex_lock(&crew->lock);
    crew->n_asleep++;
    while (!holds(crew)) pthread_cond_wait(&crew->changed, &crew->lock);
    crew->n_asleep--;
    pthread_mutex_unlock(&crew->lock);
}

static void wake_all(Crew *crew) {
    if (!crew->n_asleep) return;
    pthread_mutex_lock(&crew->lock);
    pthread_cond_broadcast(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
}

static void take_jobs(Crew *crew) {
    for (int left = crew->n_unclaimed; left > 0; left = crew->n_unclaimed) {
        if (!atomic_compare_exchange_weak(&crew->n_unclaimed, &left, left - 1)) continue;
        crew->job(crew->context, crew->count - left);
        if (--crew->n_unfinished == 0) wake_all(crew);
    }
}

void help(Crew *crew) {
    while (!crew->is_dismissed) {
        take_jobs(crew);
        wait_until(crew, has_news);
    }
}

void dismiss(Crew *crew) {
    crew->is_dismissed = 1;
    wake_all(crew);
}

void share_out(Crew *crew, int count, Job *job, void *context) {
    if (!crew || count < 2) {
        for (int number = 0; number < count; number++) job(context, number);
        return;
    }
    crew->count = count;
    crew->job = job;
    crew->context = context;
    crew->n_unfinished = count;
    crew->n_unclaimed = count;
    wake_all(crew);
    take_jobs(crew);
    wait_until(crew, has_finished);
}
