/* Threads that play the kernel's part of an io_uring, where that is forbidden. See _uring.c.
 *
 * They never take the GIL, which costs a Python thread more than its system call does.
 * Invariants: neither queue holds more than `entries`. The eventfd is signalled under the lock, so
 * it is not used once the last completion has been taken. The last to leave frees the pool.
 */
#ifndef NBDRAID_THREAD_POOL_H
#define NBDRAID_THREAD_POOL_H

#include <errno.h>
#include <linux/io_uring.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <sys/uio.h>

#define POOL_STACK_BYTES (256 << 10)

struct pool_job {
    int opcode;
    unsigned index, count;
    long long offset, result;
    struct iovec *vectors;
};

struct pool_queue {
    struct pool_job *jobs;
    unsigned first, count;
};

struct pool {
    pthread_mutex_t lock;
    pthread_cond_t has_work;
    int fd, event_fd;
    unsigned entries, threads_max, threads, idle;
    bool is_closed;
    struct pool_queue waiting, ended;
    struct pool_job storage[];
};

static void queue_put(struct pool *pool, struct pool_queue *queue, struct pool_job job)
{
    queue->jobs[(queue->first + queue->count++) % pool->entries] = job;
}

static struct pool_job queue_take(struct pool *pool, struct pool_queue *queue)
{
    struct pool_job job = queue->jobs[queue->first];

    queue->first = (queue->first + 1) % pool->entries;
    queue->count--;
    return job;
}

static struct pool *pool_new(int fd, int event_fd, unsigned entries, unsigned threads_max)
{
    struct pool *pool = malloc(sizeof *pool + 2 * entries * sizeof(struct pool_job));

    if (pool)
        *pool = (struct pool){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, fd, event_fd,
                              entries, threads_max, .waiting = {pool->storage},
                              .ended = {pool->storage + entries}};
    return pool;
}

/* The caller holds the lock, and does not touch the pool again. */
static void pool_leave(struct pool *pool)
{
    bool is_last = pool->is_closed && !pool->threads;

    pthread_mutex_unlock(&pool->lock);
    if (is_last)
        free(pool);
}

/* A count of bytes, which for a measurement is the file's size; or a negated errno. */
static long long perform(int fd, const struct pool_job *job)
{
    struct stat status;
    long long result;

    if (job->opcode == IORING_OP_READV)
        result = preadv(fd, job->vectors, job->count, job->offset);
    else if (job->opcode == IORING_OP_WRITEV)
        result = pwritev(fd, job->vectors, job->count, job->offset);
    else
        result = fstat(fd, &status) ? -1 : status.st_size;
    return result < 0 ? -errno : result;
}

static void *pool_work(void *argument)
{
    struct pool *pool = argument;

    pthread_mutex_lock(&pool->lock);
    while (!pool->is_closed) {
        if (!pool->waiting.count) {
            pthread_cond_wait(&pool->has_work, &pool->lock);
            continue;
        }
        struct pool_job job = queue_take(pool, &pool->waiting);
        pool->idle--;
        pthread_mutex_unlock(&pool->lock);
        job.result = perform(pool->fd, &job);
        pthread_mutex_lock(&pool->lock);
        pool->idle++;
        if (!pool->ended.count && !pool->is_closed)
            eventfd_write(pool->event_fd, 1);
        queue_put(pool, &pool->ended, job);
    }
    pool->threads--;
    pool_leave(pool);
    return NULL;
}

/* It blocks every signal, so that they go on reaching the interpreter's threads. */
static bool start_thread(struct pool *pool)
{
    pthread_attr_t attributes;
    pthread_t thread;
    sigset_t all, before;

    if (pthread_attr_init(&attributes))
        return false;
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, POOL_STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    bool has_started = !pthread_create(&thread, &attributes, pool_work, pool);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    pool->threads += has_started;
    pool->idle += has_started;
    return has_started;
}

static void pool_push(struct pool *pool, struct pool_job job)
{
    pthread_mutex_lock(&pool->lock);
    queue_put(pool, &pool->waiting, job);
    pthread_mutex_unlock(&pool->lock);
}

/* Wakes a thread for each job that waits. False: there is no thread, and none can be started. */
static bool pool_submit(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    while (pool->idle < pool->waiting.count && pool->threads < pool->threads_max)
        if (!start_thread(pool))
            break;
    unsigned count = pool->waiting.count;
    bool has_threads = pool->threads || !count;
    pthread_mutex_unlock(&pool->lock);
    while (count--)
        pthread_cond_signal(&pool->has_work);
    return has_threads;
}

static bool pool_reap(struct pool *pool, struct pool_job *job)
{
    pthread_mutex_lock(&pool->lock);
    bool is_found = pool->ended.count;
    if (is_found)
        *job = queue_take(pool, &pool->ended);
    pthread_mutex_unlock(&pool->lock);
    return is_found;
}

static void pool_close(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    pool->is_closed = true;
    pthread_cond_broadcast(&pool->has_work);
    pool_leave(pool);
}

#endif
