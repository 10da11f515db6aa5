/* Threads that help one other thread with its evaluations. The caller starts and joins them.
 *
 * No result may depend on their number. So where jobs add up a sum, it is the problem's size that
 * cuts the work, and the parts are added in the order of the jobs. */
#pragma once

typedef struct Crew Crew;
typedef void Job(void *context, int number);

/* `size` counts the thread that is helped. NULL if there is no memory. */
Crew *new_crew(int size);
void free_crew(Crew *crew);

/* Returns once the crew is dismissed. */
void help(Crew *crew);
void dismiss(Crew *crew);

/* For these two, NULL is a crew of one. */
int crew_size(const Crew *crew);

/* Returns when the jobs from 0 to before `count` are done. The caller works on them too. */
void share_out(Crew *crew, int count, Job *job, void *context);
