/* Shares the ensembles among threads. Each ensemble has totals of its own, which are added in a fixed order
   whichever finishes first, so the rounding is the same on any number of threads. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>

#include "job.h"

typedef struct {
    Kernel *kernel;
    const KernelJob *job;
    const Sums *sums;
    pthread_mutex_t lock; /* over what follows, and the totals */
    int started, added, spares;
    double *finished[ENSEMBLES];
    double *spare[ENSEMBLES]; /* a stack, so that few are ever touched and those stay in the cache */
} Team;

static void add_finished(Team *team) {
    double *totals = team->sums->totals, *own;
    for (; team->added < ENSEMBLES && (own = team->finished[team->added]); team->added++) {
        for (size_t k = 0; k < team->sums->size; k++) totals[k] += own[k];
        team->spare[team->spares++] = own;
    }
}

static void *work(void *argument) {
    Team *team = argument;
    Sums own = *team->sums;
    pthread_mutex_lock(&team->lock);
    while (team->started < ENSEMBLES) {
        int ensemble = team->started++;
        own.totals = team->spare[--team->spares];
        pthread_mutex_unlock(&team->lock);
        memset(own.totals, 0, own.size * sizeof *own.totals);
        team->kernel(team->job, ensemble, &own);
        pthread_mutex_lock(&team->lock);
        team->finished[ensemble] = own.totals;
        add_finished(team);
    }
    pthread_mutex_unlock(&team->lock);
    return NULL;
}

/* Linux may put a new thread on its maker's core for some milliseconds, which is as long as a short run takes.
   So a helper starts on another core if it may, and is then as free as its maker. Returns whether it started. */
static int start_helper(pthread_t *thread, Team *team, int elsewhere) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 1 << 20); /* some systems' default barely holds a batch of moves */
#if defined(__GLIBC__)
    cpu_set_t allowed, others;
    int here = sched_getcpu();
    elsewhere = elsewhere && here >= 0 && !sched_getaffinity(0, sizeof allowed, &allowed);
    if (elsewhere) {
        others = allowed;
        CPU_CLR(here, &others);
        pthread_attr_setaffinity_np(&attributes, sizeof others, &others);
    }
#endif
    int started = !pthread_create(thread, &attributes, work, team);
#if defined(__GLIBC__)
    if (started && elsewhere) pthread_setaffinity_np(*thread, sizeof allowed, &allowed);
#endif
    pthread_attr_destroy(&attributes);
    return started || (elsewhere && start_helper(thread, team, 0));
}

static void work_together(Team *team, int threads) {
    pthread_t helpers[ENSEMBLES];
    int count = 0;
    /* If the system refuses a thread, the rest do its work. */
    while (count + 1 < threads && start_helper(helpers + count, team, 1)) count++;
    work(team);
    while (count) pthread_join(helpers[--count], NULL);
}

/* Returns 0, or 1 if memory ran out. No thread outlives the call, so the process may fork afterwards. */
int fastsky_run(Kernel *kernel, const KernelJob *job, const Sums *sums, int threads) {
    Team team = {.kernel = kernel, .job = job, .sums = sums, .lock = PTHREAD_MUTEX_INITIALIZER, .spares = ENSEMBLES};
    int failed = 0;
    /* The first blocks go on top: they are the likeliest to be memory that has been used before. */
    for (int k = ENSEMBLES; k--;) failed |= !(team.spare[k] = malloc(sums->size * sizeof(double)));
    if (!failed) work_together(&team, threads < ENSEMBLES ? threads : ENSEMBLES);
    for (int k = 0; k < ENSEMBLES; k++) free(team.spare[k]);
    return failed;
}
