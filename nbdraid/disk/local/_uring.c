/* An io_uring for direct reads and writes of one descriptor. ring.py is its only user.
 * Threads can stand in for the kernel: see thread_pool.h.
 *
 * Invariants:
 * - Every request carries IOSQE_ASYNC, so the submitting thread never enters a filesystem or a
 *   driver. Their first, "non-blocking" attempt can sleep: on a frozen filesystem, on an extent
 *   that is not in memory, or on a throttled queue.
 * - A request keeps its buffers exported until its completion has been reaped.
 * - There are no more requests than entries, so neither queue can overflow.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <fcntl.h>
#include <linux/io_uring.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "thread_pool.h"

#define PARTS_MAX 1024 /* IOV_MAX */
/* The kernel's workers are shared by all of a thread's rings, and by default a hung member could
 * occupy every one. They start on demand, so a high limit costs nothing. */
#define KERNEL_WORKERS_MAX 32768

typedef struct {
    PyObject *token;
    Py_buffer *parts; /* one allocation, with the iovecs after the parts */
    Py_ssize_t part_count;
    char *bounce; /* aligned memory that stands in for the parts, or holds a struct statx */
    int opcode;
} Request;

typedef struct {
    PyObject_HEAD
    struct pool *pool; /* if set, there is no `ring_fd`, and there are no queues */
    int ring_fd, fd;
    size_t block_bytes, queues_bytes;
    struct io_uring_params layout;
    char *queues;
    struct io_uring_sqe *sqes;
    Request *requests;
    unsigned *unused; /* a stack of indexes into `requests` */
    unsigned entries, unused_count, unsubmitted;
} Ring;

#define SQ(ring, field) ((unsigned *)((ring)->queues + (ring)->layout.sq_off.field))
#define CQ(ring, field) ((unsigned *)((ring)->queues + (ring)->layout.cq_off.field))

static void release(Request *request)
{
    for (Py_ssize_t i = 0; i < request->part_count; i++)
        PyBuffer_Release(&request->parts[i]);
    PyMem_Free(request->parts);
    free(request->bounce);
    Py_XDECREF(request->token);
    *request = (Request){0};
}

static Request *next_request(Ring *ring)
{
    if (ring->unused_count)
        return &ring->requests[ring->unused[ring->unused_count - 1]];
    PyErr_SetString(PyExc_RuntimeError, "the ring is full");
    return NULL;
}

/* Queue the request that next_request gave. */
static PyObject *push(Ring *ring, PyObject *token, struct io_uring_sqe sqe)
{
    unsigned index = ring->unused[--ring->unused_count];
    ring->requests[index].token = Py_NewRef(token);
    ring->requests[index].opcode = sqe.opcode;
    if (ring->pool) {
        pool_push(ring->pool, (struct pool_job){sqe.opcode, index, sqe.len, sqe.off,
                                                .vectors = (struct iovec *)(uintptr_t)sqe.addr});
        Py_RETURN_NONE;
    }
    unsigned tail = *SQ(ring, tail), position = tail & *SQ(ring, ring_mask);
    sqe.fd = ring->fd;
    sqe.flags = IOSQE_ASYNC;
    sqe.user_data = index;
    ring->sqes[position] = sqe;
    SQ(ring, array)[position] = position;
    __atomic_store_n(SQ(ring, tail), tail + 1, __ATOMIC_RELEASE);
    ring->unsubmitted++;
    Py_RETURN_NONE;
}

static void copy_parts(Request *request, bool into_bounce)
{
    char *at = request->bounce;
    for (Py_ssize_t i = 0; i < request->part_count; at += request->parts[i++].len) {
        Py_buffer *part = &request->parts[i];
        if (part->len)
            memcpy(into_bounce ? at : part->buf, into_bounce ? part->buf : at, part->len);
    }
}

static PyObject *transfer(Ring *ring, PyObject *args, int opcode)
{
    long long offset;
    PyObject *parts, *token;
    Request *request = next_request(ring);
    if (!request || !PyArg_ParseTuple(args, "LO!O", &offset, &PyTuple_Type, &parts, &token))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(parts);
    request->parts = PyMem_Malloc((count + 1) * (sizeof(Py_buffer) + sizeof(struct iovec)));
    if (!request->parts)
        return PyErr_NoMemory();
    struct iovec *vectors = (struct iovec *)(request->parts + count);
    size_t length = 0, low_bits = 0;
    for (Py_ssize_t i = 0; i < count; i++, request->part_count++) {
        Py_buffer *part = &request->parts[i];
        int flags = opcode == IORING_OP_READV ? PyBUF_WRITABLE : PyBUF_SIMPLE;
        if (PyObject_GetBuffer(PyTuple_GET_ITEM(parts, i), part, flags)) {
            release(request);
            return NULL;
        }
        vectors[i] = (struct iovec){part->buf, part->len};
        length += part->len;
        low_bits |= (uintptr_t)part->buf | part->len;
    }
    if (low_bits % ring->block_bytes || count > PARTS_MAX) {
        if (posix_memalign((void **)&request->bounce, ring->block_bytes, length)) {
            release(request);
            return PyErr_NoMemory();
        }
        if (opcode == IORING_OP_WRITEV)
            copy_parts(request, true);
        vectors[0] = (struct iovec){request->bounce, length};
        count = 1;
    }
    return push(ring, token, (struct io_uring_sqe){
        .opcode = opcode, .off = offset, .addr = (uintptr_t)vectors, .len = count});
}

static PyObject *ring_read(Ring *ring, PyObject *args)
{
    return transfer(ring, args, IORING_OP_READV);
}

static PyObject *ring_write(Ring *ring, PyObject *args)
{
    return transfer(ring, args, IORING_OP_WRITEV);
}

static PyObject *ring_measure(Ring *ring, PyObject *token)
{
    Request *request = next_request(ring);
    if (!request)
        return NULL;
    if (!(request->bounce = calloc(1, sizeof(struct statx))))
        return PyErr_NoMemory();
    return push(ring, token, (struct io_uring_sqe){
        .opcode = IORING_OP_STATX, .addr = (uintptr_t)"", .statx_flags = AT_EMPTY_PATH,
        .len = STATX_SIZE, .off = (uintptr_t)request->bounce});
}

static PyObject *ring_submit(Ring *ring, PyObject *Py_UNUSED(ignored))
{
    if (ring->pool)
        return PyBool_FromLong(pool_submit(ring->pool));
    long count = syscall(__NR_io_uring_enter, ring->ring_fd, ring->unsubmitted, 0, 0, NULL, 0);
    if (count >= 0)
        ring->unsubmitted -= count;
    else if (errno != EAGAIN && errno != EBUSY && errno != EINTR && errno != ENOMEM)
        return PyErr_SetFromErrno(PyExc_OSError);
    return PyBool_FromLong(!ring->unsubmitted);
}

/* Sets the index and the result of the next request that has ended, if there is one. */
static bool take_ended(Ring *ring, struct pool_job *ended)
{
    if (ring->pool)
        return pool_reap(ring->pool, ended);
    unsigned head = *CQ(ring, head);
    if (head == __atomic_load_n(CQ(ring, tail), __ATOMIC_ACQUIRE))
        return false;
    struct io_uring_cqe *cqe = (struct io_uring_cqe *)CQ(ring, cqes) + (head & *CQ(ring, ring_mask));
    Request *request = &ring->requests[ended->index = cqe->user_data];
    ended->result = cqe->res;
    if (request->opcode == IORING_OP_STATX && cqe->res == 0)
        ended->result = ((struct statx *)request->bounce)->stx_size;
    __atomic_store_n(CQ(ring, head), head + 1, __ATOMIC_RELEASE);
    return true;
}

static PyObject *ring_reap(Ring *ring, PyObject *Py_UNUSED(ignored))
{
    struct pool_job ended;
    if (!take_ended(ring, &ended))
        Py_RETURN_NONE;
    Request *request = &ring->requests[ended.index];
    PyObject *completion = Py_BuildValue("OL", request->token, ended.result);
    if (request->opcode == IORING_OP_READV && request->bounce && ended.result > 0)
        copy_parts(request, false);
    release(request);
    ring->unused[ring->unused_count++] = ended.index;
    return completion;
}

static void *map(Ring *ring, size_t length, off_t what)
{
    void *memory = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, ring->ring_fd, what);
    return memory == MAP_FAILED ? NULL : memory;
}

/* Returns false, with errno set, where io_uring is forbidden or older than Linux 5.15. */
static bool open_uring(Ring *ring, unsigned entries, int event_fd)
{
    struct io_uring_params *layout = &ring->layout;
    unsigned workers_max[2] = {KERNEL_WORKERS_MAX, 0};
    int fd = ring->ring_fd = syscall(__NR_io_uring_setup, entries, layout);
    if (fd < 0 || syscall(__NR_io_uring_enter, fd, 0, 0, 0, NULL, 0)
        || syscall(__NR_io_uring_register, fd, IORING_REGISTER_IOWQ_MAX_WORKERS, workers_max, 2)
        || syscall(__NR_io_uring_register, fd, IORING_REGISTER_EVENTFD, &event_fd, 1))
        return false;
    ring->queues_bytes = Py_MAX(
        layout->sq_off.array + layout->sq_entries * sizeof(unsigned),
        layout->cq_off.cqes + layout->cq_entries * sizeof(struct io_uring_cqe));
    return (ring->queues = map(ring, ring->queues_bytes, IORING_OFF_SQ_RING))
        && (ring->sqes = map(ring, layout->sq_entries * sizeof *ring->sqes, IORING_OFF_SQES));
}

static bool set_up(Ring *ring, unsigned entries, int event_fd, unsigned threads_max)
{
    ring->ring_fd = -1;
    if (threads_max ? !(ring->pool = pool_new(ring->fd, event_fd, entries, threads_max))
                    : !open_uring(ring, entries, event_fd))
        return false;
    if (!(ring->requests = calloc(entries, sizeof(Request)))
        || !(ring->unused = calloc(entries, sizeof(unsigned))))
        return false;
    for (unsigned index = 0; index < entries; index++)
        ring->unused[index] = index;
    ring->entries = ring->unused_count = entries;
    return true;
}

static PyObject *ring_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    int fd, block_bytes, entries, event_fd, threads_max = 0;
    if (!PyArg_ParseTuple(args, "iiii|i", &fd, &block_bytes, &entries, &event_fd, &threads_max))
        return NULL;
    if (entries < 1 || threads_max < 0)
        return PyErr_Format(PyExc_ValueError, "a count is out of range");
    if (block_bytes < 512 || block_bytes & (block_bytes - 1))
        return PyErr_Format(PyExc_ValueError, "%d is no block size", block_bytes);
    Ring *ring = (Ring *)type->tp_alloc(type, 0);
    if (!ring)
        return NULL;
    ring->fd = fd;
    ring->block_bytes = block_bytes;
    if (!set_up(ring, entries, event_fd, threads_max)) {
        PyErr_SetFromErrno(PyExc_OSError);
        Py_CLEAR(ring);
    }
    return (PyObject *)ring;
}

/* Requests that are still in flight keep their buffers for good: the kernel may yet use them. */
static void ring_dealloc(Ring *ring)
{
    if (ring->pool)
        pool_close(ring->pool);
    if (ring->sqes)
        munmap(ring->sqes, ring->layout.sq_entries * sizeof *ring->sqes);
    if (ring->queues)
        munmap(ring->queues, ring->queues_bytes);
    if (ring->ring_fd >= 0)
        close(ring->ring_fd);
    free(ring->requests);
    free(ring->unused);
    Py_TYPE(ring)->tp_free(ring);
}

static PyMethodDef ring_methods[] = {
    {"read", (PyCFunction)ring_read, METH_VARARGS, NULL},
    {"write", (PyCFunction)ring_write, METH_VARARGS, NULL},
    {"measure", (PyCFunction)ring_measure, METH_O, NULL},
    {"submit", (PyCFunction)ring_submit, METH_NOARGS, NULL},
    {"reap", (PyCFunction)ring_reap, METH_NOARGS, NULL},
    {0},
};

static PyTypeObject ring_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "nbdraid.disk.local._uring.Uring",
    .tp_basicsize = sizeof(Ring),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = ring_new,
    .tp_dealloc = (destructor)ring_dealloc,
    .tp_methods = ring_methods,
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_uring", .m_size = -1};

PyMODINIT_FUNC PyInit__uring(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &ring_type))
        Py_CLEAR(module);
    return module;
}
