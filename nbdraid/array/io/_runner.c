/* Runs one shape in one call: its reads, its parity and its writes, on open files.
 *
 * `Inline._run` is the reference, and programs.py builds the input. This knows no RAID level.
 * Invariant: nothing is written unless every guard holds, every range is reserved, every backlog has
 * room, every checksum's page is cached, and every read is whole, matches its checksums and was
 * followed by no report of a failed write-back. Once one write has started, all the others are
 * made, each error or stall is reported, and the checksums are recorded.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <errno.h>
#include <fcntl.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include "../../checksum/entries.h"
#include "../../parity/kernels.h"

#define SPANS_MAX 512 /* in one step, which is one system call or one pass of a kernel */
#define STARTED_BYTES_MAX (64 << 10)

enum action { READ, COMPUTE, WRITE };
enum outcome { NOT_WHOLE, DONE, STALE };

#define GROUP_GRANULES 64 /* as in granules.py */

/* As in backlog.py. */
#define DIRTY_PAGE_SHIFT 12
#define EXTENT_PAGES 64
struct tally {
    long long runs, pages, runs_limit, pages_limit;
};

struct span {
    int is_client; /* it lies in the client's buffer, and otherwise in scratch memory */
    Py_ssize_t at, length;
};

struct step {
    int action, fd, flags;
    long long offset, size_bytes; /* `offset` counts from the run's origin */
    PyObject *reserved;           /* the granules that may be written, or None for all */
    int checks_size;              /* the first write to its file */
    int watch_fd;                 /* on the last read of its file, and otherwise -1 */
    long long watch_offset;
    PyObject *dirty;              /* a backlog's pages, or None */
    Py_buffer tally;              /* its counts */
    struct entries entries;       /* its member's checksums, if `pages` is set */
    long long data_offset;        /* where their blocks count from */
    const char *coefficients;     /* one row for each output */
    Py_ssize_t outputs, count, length;
    struct span *spans; /* a computation's outputs come first */
    int error;
    double started, ended;
};

typedef struct {
    PyObject_HEAD
    PyObject *guards, *source; /* `source` keeps alive what the steps point to */
    const struct parity_kernel *kernel;
    Py_buffer scratch;
    int granule_shift, changes_client, is_running;
    double stall_seconds;
    Py_ssize_t client_bytes, count;
    struct step *steps;
} Program;

static int refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return -1;
}

/* Building. Everything that could reach outside a buffer is checked here. */

static int parse_spans(Program *self, struct step *step, PyObject *spans)
{
    for (Py_ssize_t i = 0; i < step->count; i++) {
        struct span *span = &step->spans[i];
        PyObject *item = PyTuple_GET_ITEM(spans, i);

        if (!PyTuple_Check(item))
            return refuse("a span must be a tuple");
        if (!PyArg_ParseTuple(item, "pnn", &span->is_client, &span->at, &span->length))
            return -1;
        Py_ssize_t room = span->is_client ? self->client_bytes : self->scratch.len;
        if (span->at < 0 || span->length <= 0 || span->at > room || span->length > room - span->at)
            return refuse("a span must lie inside its buffer");
        if (step->action == COMPUTE && span->length != step->spans[0].length)
            return refuse("a computation's spans must have the same length");
        if (step->action == READ || (step->action == COMPUTE && i < step->outputs))
            self->changes_client |= span->is_client;
        step->length += span->length;
    }
    return 0;
}

static int parse_backlog(struct step *step, PyObject *tally)
{
    if (step->dirty == Py_None)
        return 0;
    if (!PyDict_Check(step->dirty))
        return refuse("dirty pages must be a dict or None");
    if (PyObject_GetBuffer(tally, &step->tally, PyBUF_WRITABLE) < 0)
        return -1;
    return step->tally.len == sizeof(struct tally) ? 0 : refuse("a tally has four numbers");
}

static int parse_entries(struct step *step, PyObject *item)
{
    struct entries *entries = &step->entries;
    PyObject *kernel;

    if (item == Py_None)
        return 0;
    if (!PyTuple_Check(item))
        return refuse("entries must be a tuple or None");
    if (!PyArg_ParseTuple(item, "OOOnL", &kernel, &entries->pages, &entries->dirty,
                          &entries->block_bytes, &step->data_offset) ||
        !(entries->kernel = PyCapsule_GetPointer(kernel, CRC32C_KERNEL_CAPSULE)))
        return -1;
    if (step->data_offset < 0)
        return refuse("a data offset must not be negative");
    return entries_are_valid(entries) ? 0 : -1;
}

static int parse_step(Program *self, struct step *step, PyObject *item)
{
    PyObject *spans, *tally, *entries;
    Py_ssize_t coefficients;

    if (!PyTuple_Check(item))
        return refuse("a step must be a tuple");
    if (!PyArg_ParseTuple(item, "iO!iiLLOnSiLOOO", &step->action, &PyTuple_Type, &spans, &step->fd,
                          &step->flags, &step->offset, &step->size_bytes, &step->reserved,
                          &step->outputs, &item, &step->watch_fd, &step->watch_offset,
                          &step->dirty, &tally, &entries) ||
        parse_backlog(step, tally) < 0 || parse_entries(step, entries) < 0)
        return -1;
    step->coefficients = PyBytes_AS_STRING(item);
    coefficients = PyBytes_GET_SIZE(item);
    step->count = PyTuple_GET_SIZE(spans);
    if (step->action < (step == self->steps ? READ : step[-1].action) || step->action > WRITE)
        return refuse("reads come first, then computations, then writes");
    if (step->count < 1 || step->count > SPANS_MAX)
        return refuse("a step has too few or too many spans");
    if (step->action == COMPUTE &&
        (step->outputs < 1 || step->outputs > 2 || step->outputs > step->count ||
         coefficients != step->outputs * (step->count - step->outputs)))
        return refuse("each of one or two outputs needs a coefficient for each source");
    if (step->reserved != Py_None && !PyDict_Check(step->reserved))
        return refuse("reserved granules must be a dict or None");
    step->checks_size = step->action == WRITE;
    for (struct step *earlier = self->steps; earlier < step; earlier++) {
        if (earlier->action == WRITE && earlier->fd == step->fd)
            step->checks_size = 0;
        if (earlier->watch_fd == step->watch_fd)
            earlier->watch_fd = -1;
    }
    if (!(step->spans = PyMem_New(struct span, step->count))) {
        PyErr_NoMemory();
        return -1;
    }
    return parse_spans(self, step, spans);
}

static int parse(Program *self, PyObject *args)
{
    PyObject *kernel, *guards, *steps;

    if (!PyArg_ParseTuple(args, "Ow*nidO!O!", &kernel, &self->scratch, &self->client_bytes,
                          &self->granule_shift, &self->stall_seconds, &PyTuple_Type, &guards,
                          &PyTuple_Type, &steps))
        return -1;
    self->guards = Py_NewRef(guards);
    self->source = Py_NewRef(steps);
    if (!(self->kernel = PyCapsule_GetPointer(kernel, PARITY_KERNEL_CAPSULE)))
        return -1;
    if (self->granule_shift < 0 || self->granule_shift > 62)
        return refuse("the granule's shift is out of range");
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(guards); i++) {
        PyObject *guard = PyTuple_GET_ITEM(guards, i);

        if (!PyTuple_Check(guard) || PyTuple_GET_SIZE(guard) != 3)
            return refuse("a guard is an object, the name of an attribute, and its value");
    }
    if (!(self->steps = PyMem_Calloc(PyTuple_GET_SIZE(steps), sizeof(struct step)))) {
        PyErr_NoMemory();
        return -1;
    }
    self->count = PyTuple_GET_SIZE(steps);
    for (Py_ssize_t i = 0; i < self->count; i++)
        if (parse_step(self, &self->steps[i], PyTuple_GET_ITEM(steps, i)) < 0)
            return -1;
    return 0;
}

static PyObject *program_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    Program *self = (Program *)type->tp_alloc(type, 0);

    if (self && parse(self, args) < 0)
        Py_CLEAR(self);
    return (PyObject *)self;
}

static int program_traverse(Program *self, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(self->guards);
    Py_VISIT(self->source);
    return 0;
}

static void program_dealloc(Program *self)
{
    PyTypeObject *type = Py_TYPE(self);

    PyObject_GC_UnTrack(self);
    for (Py_ssize_t i = 0; i < self->count; i++) {
        PyMem_Free(self->steps[i].spans);
        PyBuffer_Release(&self->steps[i].tally);
    }
    PyMem_Free(self->steps);
    PyBuffer_Release(&self->scratch);
    Py_XDECREF(self->guards);
    Py_XDECREF(self->source);
    type->tp_free(self);
    Py_DECREF(type);
}

/* Checking, with the GIL. Each returns 1 for yes, 0 for no, or -1 with an exception set. */

static int guards_hold(Program *self)
{
    int holds = 1;

    for (Py_ssize_t i = 0; holds > 0 && i < PyTuple_GET_SIZE(self->guards); i++) {
        PyObject *guard = PyTuple_GET_ITEM(self->guards, i);
        PyObject *value = PyObject_GetAttr(PyTuple_GET_ITEM(guard, 0), PyTuple_GET_ITEM(guard, 1));

        holds = value ? PyObject_RichCompareBool(value, PyTuple_GET_ITEM(guard, 2), Py_EQ) : -1;
        Py_XDECREF(value);
    }
    return holds;
}

/* A dict's number for this key, or 0. An error leaves an exception set. */
static uint64_t bits_at(PyObject *dict, long long index)
{
    PyObject *key = PyLong_FromLongLong(index);
    PyObject *bits = key ? PyDict_GetItemWithError(dict, key) : NULL;

    Py_XDECREF(key);
    return bits ? PyLong_AsUnsignedLongLongMask(bits) : 0;
}

static int is_reserved(Program *self, const struct step *step, long long origin)
{
    long long start;
    int found = 1;

    if (__builtin_add_overflow(origin, step->offset, &start) || start < 0 ||
        start > step->size_bytes || step->length > step->size_bytes - start)
        return 0;
    if (step->action != WRITE || step->reserved == Py_None)
        return 1;
    long long last = (start + step->length - 1) >> self->granule_shift;
    for (long long at = start >> self->granule_shift; found && at <= last; at++)
        found = bits_at(step->reserved, at / GROUP_GRANULES) >> at % GROUP_GRANULES & 1;
    return PyErr_Occurred() ? -1 : found;
}

static int has_room(const struct step *step)
{
    const struct tally *tally = step->tally.buf;

    return !tally || (tally->runs < tally->runs_limit && tally->pages < tally->pages_limit);
}

/* Finds, verifies or records the checksums of one read or write. */
static int apply_to_step(Program *self, const struct step *step, enum entry_action what,
                         long long origin, const char *client)
{
    long long offset = origin + step->offset - step->data_offset;
    int is_done = 1;

    for (Py_ssize_t i = 0; step->entries.pages && is_done > 0 && i < step->count; i++) {
        const struct span *span = &step->spans[i];
        const char *data = (span->is_client ? client : self->scratch.buf) + span->at;

        is_done = entries_apply(&step->entries, what, offset, (const uint8_t *)data, span->length);
        offset += span->length;
    }
    return is_done;
}

static int apply_to_writes(Program *self, enum entry_action what, long long origin,
                           const char *client)
{
    int is_done = 1;

    for (struct step *step = self->steps; is_done > 0 && step < self->steps + self->count; step++)
        if (step->action == WRITE)
            is_done = apply_to_step(self, step, what, origin, client);
    return is_done;
}

/* Counting, with the GIL. `Backlog.note_write` is the reference. An error leaves an exception set. */

static int count_runs(uint64_t pages)
{
    return __builtin_popcountll(pages & ~(pages << 1));
}

static void note_pages(const struct step *step, long long extent, uint64_t pages)
{
    struct tally *tally = step->tally.buf;
    uint64_t old = bits_at(step->dirty, extent), added = pages & ~old;

    if (!added)
        return;
    tally->pages += __builtin_popcountll(added);
    tally->runs += count_runs(old | added) - count_runs(old);
    if (added & 1)
        tally->runs -= bits_at(step->dirty, extent - 1) >> (EXTENT_PAGES - 1);
    if (added >> (EXTENT_PAGES - 1))
        tally->runs -= bits_at(step->dirty, extent + 1) & 1;
    PyObject *key = PyLong_FromLongLong(extent), *value = PyLong_FromUnsignedLongLong(old | added);

    if (key && value)
        PyDict_SetItem(step->dirty, key, value);
    Py_XDECREF(key);
    Py_XDECREF(value);
}

static void note_write(const struct step *step, long long offset)
{
    long long page = offset >> DIRTY_PAGE_SHIFT;
    long long end = ((offset + step->length - 1) >> DIRTY_PAGE_SHIFT) + 1;

    while (page < end && !PyErr_Occurred()) {
        long long first = page % EXTENT_PAGES, count = Py_MIN(EXTENT_PAGES - first, end - page);

        note_pages(step, page / EXTENT_PAGES, UINT64_MAX >> (EXTENT_PAGES - count) << first);
        page += count;
    }
}

/* Running. Reads, computations and writes are made without the GIL. */

static double now(void)
{
    struct timespec time;

    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

static void compute(Program *self, const struct step *step, const struct iovec *parts)
{
    const uint8_t *sources[SPANS_MAX];
    struct parity_job job = {.outputs = step->outputs,
                             .sources = sources,
                             .count = step->count - step->outputs,
                             .length = parts[0].iov_len};

    for (size_t k = 0; k < job.outputs; k++) {
        job.out[k] = parts[k].iov_base;
        job.coefficients[k] = (const uint8_t *)step->coefficients + k * job.count;
    }
    for (size_t i = 0; i < job.count; i++)
        sources[i] = parts[job.outputs + i].iov_base;
    self->kernel->run(&job);
}

/* Returns 0 or an errno. */
static int write_all(int fd, struct iovec *parts, Py_ssize_t count, long long offset)
{
    while (count) {
        ssize_t done = pwritev(fd, parts, (int)count, offset);

        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return done ? errno : EIO;
        offset += done;
        for (; count && (size_t)done >= parts->iov_len; parts++, count--)
            done -= parts->iov_len;
        if (count)
            *parts = (struct iovec){(char *)parts->iov_base + done, parts->iov_len - done};
    }
    return 0;
}

/* A write past the end of a file that has shrunk would make the lost bytes read as zero. */
static int files_are_whole(Program *self)
{
    for (struct step *step = self->steps; step < self->steps + self->count; step++)
        if (step->checks_size && lseek(step->fd, 0, SEEK_END) < step->size_bytes)
            return 0;
    return 1;
}

static void find_parts(Program *self, const struct step *step, char *client, struct iovec *parts)
{
    for (Py_ssize_t i = 0; i < step->count; i++) {
        const struct span *span = &step->spans[i];
        char *base = span->is_client ? client : self->scratch.buf;

        parts[i] = (struct iovec){base + span->at, span->length};
    }
}

static enum outcome read_step(Program *self, const struct step *step, long long origin, char *client)
{
    struct iovec parts[SPANS_MAX];

    find_parts(self, step, client, parts);
    if (preadv2(step->fd, parts, (int)step->count, origin + step->offset, step->flags) !=
        step->length)
        return NOT_WHOLE;
    if (step->watch_fd >= 0 && /* as in write_back.py */
        sync_file_range(step->watch_fd, step->watch_offset, 1, SYNC_FILE_RANGE_WAIT_BEFORE) < 0)
        return STALE;
    return DONE;
}

/* A read that misses the page cache starts the disk's. So a miss is followed by the other small
 * reads, and a second try may find them all. */
static void start_reads_after(Program *self, const struct step *step, long long origin, char *client)
{
    struct iovec parts[SPANS_MAX];

    while (++step < self->steps + self->count && step->action == READ) {
        find_parts(self, step, client, parts);
        if (step->length <= STARTED_BYTES_MAX)
            (void)!preadv2(step->fd, parts, (int)step->count, origin + step->offset, step->flags);
    }
}

static void compute_and_write(Program *self, long long origin, char *client)
{
    struct iovec parts[SPANS_MAX];
    double time = 0;

    for (struct step *step = self->steps; step < self->steps + self->count; step++) {
        if (step->action == READ)
            continue;
        find_parts(self, step, client, parts);
        if (step->action == COMPUTE) {
            compute(self, step, parts);
        } else {
            step->started = time ? time : now();
            step->error = write_all(step->fd, parts, step->count, origin + step->offset);
            step->ended = time = now();
        }
    }
}

/* With the GIL. Each read is verified at once, while the processor's cache still holds it.
 * `last` is set to the last read that was made. An error leaves an exception set. */
static enum outcome read_all(Program *self, long long origin, char *client, struct step **last)
{
    enum outcome outcome = DONE;

    for (struct step *step = self->steps;
         outcome == DONE && step < self->steps + self->count && step->action == READ; step++) {
        Py_BEGIN_ALLOW_THREADS
        if ((outcome = read_step(self, *last = step, origin, client)) == NOT_WHOLE)
            start_reads_after(self, step, origin, client);
        Py_END_ALLOW_THREADS
        if (outcome == DONE && apply_to_step(self, step, ENTRIES_VERIFY, origin, client) <= 0)
            outcome = NOT_WHOLE;
    }
    return outcome;
}

static PyObject *errors_and_stalls(Program *self)
{
    PyObject *found = PyList_New(0);

    for (Py_ssize_t i = 0; found && i < self->count; i++) {
        const struct step *step = &self->steps[i];

        if (step->error || step->ended - step->started > self->stall_seconds) {
            PyObject *item = Py_BuildValue("nidd", i, step->error, step->started, step->ended);

            if (!item || PyList_Append(found, item) < 0)
                Py_CLEAR(found);
            Py_XDECREF(item);
        }
    }
    return found;
}

static PyObject *run_with(Program *self, long long origin, const Py_buffer *client)
{
    int ready = guards_hold(self);
    struct step *stale = NULL;
    enum outcome outcome;

    if (client->len < self->client_bytes || (self->changes_client && client->readonly))
        ready = refuse("the client's buffer is too short, or is read-only");
    for (Py_ssize_t i = 0; ready > 0 && i < self->count; i++)
        if (self->steps[i].action != COMPUTE)
            ready = has_room(&self->steps[i]) ? is_reserved(self, &self->steps[i], origin) : 0;
    if (ready > 0)
        ready = apply_to_writes(self, ENTRIES_FIND, origin, client->buf);
    if (ready > 0 && self->is_running)
        ready = refuse("the program is running on another thread");
    if (ready <= 0)
        return ready ? NULL : Py_NewRef(Py_None);
    self->is_running = 1;
    Py_BEGIN_ALLOW_THREADS
    ready = files_are_whole(self);
    Py_END_ALLOW_THREADS
    outcome = ready ? read_all(self, origin, client->buf, &stale) : NOT_WHOLE;
    if (outcome == DONE) {
        Py_BEGIN_ALLOW_THREADS
        compute_and_write(self, origin, client->buf);
        Py_END_ALLOW_THREADS
        apply_to_writes(self, ENTRIES_RECORD, origin, client->buf);
    }
    self->is_running = 0;
    if (PyErr_Occurred())
        return NULL;
    if (outcome == NOT_WHOLE)
        return Py_NewRef(Py_False);
    if (outcome == STALE)
        return Py_BuildValue("[(nidd)]", (Py_ssize_t)(stale - self->steps), EIO, 0.0, 0.0);
    for (Py_ssize_t i = 0; i < self->count; i++)
        if (self->steps[i].tally.buf)
            note_write(&self->steps[i], origin + self->steps[i].offset);
    return PyErr_Occurred() ? NULL : errors_and_stalls(self);
}

static PyObject *program_run(Program *self, PyObject *const *args, Py_ssize_t given)
{
    Py_buffer client;

    if (given != 2)
        return PyErr_Format(PyExc_TypeError, "expected 2 arguments, got %zd", given);
    long long origin = PyLong_AsLongLong(args[0]);
    if (PyErr_Occurred() || PyObject_GetBuffer(args[1], &client, PyBUF_SIMPLE) < 0)
        return NULL;
    PyObject *outcome = run_with(self, origin, &client);
    PyBuffer_Release(&client);
    return outcome;
}

static PyMethodDef program_methods[] = {
    {"run", (PyCFunction)(void (*)(void))program_run, METH_FASTCALL, "See _runner.pyi."},
    {0},
};

static PyType_Spec program_spec = {
    .name = "nbdraid.array.io._runner.NativeProgram",
    .basicsize = sizeof(Program),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .slots = (PyType_Slot[]){{Py_tp_new, program_new},
                             {Py_tp_dealloc, program_dealloc},
                             {Py_tp_traverse, program_traverse},
                             {Py_tp_methods, program_methods},
                             {0}},
};

static int fill_module(PyObject *module)
{
    PyObject *type = PyType_FromSpec(&program_spec);
    int status = type ? PyModule_AddObjectRef(module, "NativeProgram", type) : -1;

    Py_XDECREF(type);
    return status < 0 ? -1 : PyModule_AddIntMacro(module, SPANS_MAX);
}

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "nbdraid.array.io._runner",
    .m_doc = "Runs a shape in one call.",
    .m_slots = (PyModuleDef_Slot[]){{Py_mod_exec, fill_module}, {0}},
};

PyMODINIT_FUNC PyInit__runner(void)
{
    return PyModuleDef_Init(&definition);
}
