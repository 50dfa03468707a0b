/* The Python face of kernels.c. It checks everything that the kernels assume, before any
 * byte is written, and accepts and refuses the same arguments as reference.py. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

/* Getting the GIL back can take a whole switch interval, so brief work keeps it. */
#define RELEASE_GIL_BYTES (1 << 20)
/* Enough for the old and new data of every member of the widest array. */
#define STACK_BUFFERS 72

static const struct parity_kernel *kernels;

static int refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return -1;
}

static int get_buffer(PyObject *object, Py_buffer *view)
{
    if (PyObject_GetBuffer(object, view, PyBUF_SIMPLE) == 0)
        return 0;
    return PyErr_ExceptionMatches(PyExc_BufferError) ? refuse("buffers must be contiguous") : -1;
}

/* The outputs come first in `views`. */
static int check_buffers(const Py_buffer *views, Py_ssize_t outputs, Py_ssize_t total)
{
    uintptr_t length = (uintptr_t)views[0].len;

    for (Py_ssize_t i = 1; i < total; i++)
        if (views[i].len != views[0].len)
            return refuse("all buffers must have the same length");
    for (Py_ssize_t k = 0; k < outputs; k++) {
        if (views[k].readonly)
            return refuse("an output must be writable");
        for (Py_ssize_t i = k + 1; i < total; i++) {
            uintptr_t a = (uintptr_t)views[k].buf, b = (uintptr_t)views[i].buf;

            if ((a < b ? b - a : a - b) < length)
                return refuse("an output may not overlap another buffer");
        }
    }
    return 0;
}

static int get_coefficients(struct parity_job *job, PyObject *const *rows)
{
    for (size_t k = 0; k < job->outputs; k++) {
        if (!PyBytes_Check(rows[k])) {
            PyErr_SetString(PyExc_TypeError, "coefficients must be bytes");
            return -1;
        }
        if ((size_t)PyBytes_GET_SIZE(rows[k]) != job->count)
            return refuse("each source needs exactly one coefficient");
        job->coefficients[k] = (const uint8_t *)PyBytes_AS_STRING(rows[k]);
    }
    return 0;
}

/* `views` and `addresses` each have room for every output and source. */
static int run_job(const struct parity_kernel *kernel, PyObject *const *args, Py_ssize_t outputs,
                   PyObject *sources, Py_buffer *views, const uint8_t **addresses)
{
    struct parity_job job = {.outputs = outputs, .count = PyTuple_GET_SIZE(sources)};
    Py_ssize_t total = outputs + PyTuple_GET_SIZE(sources), held = 0;
    int status = -1;

    if (get_coefficients(&job, args + outputs + 1) < 0)
        return -1;
    for (; held < total; held++) {
        PyObject *object = held < outputs ? args[held] : PyTuple_GET_ITEM(sources, held - outputs);

        if (get_buffer(object, &views[held]) < 0)
            goto release;
        addresses[held] = views[held].buf;
    }
    if (check_buffers(views, outputs, total) < 0)
        goto release;
    for (Py_ssize_t k = 0; k < outputs; k++)
        job.out[k] = views[k].buf;
    job.sources = addresses + outputs;
    job.length = views[0].len;
    if (job.length * job.count >= RELEASE_GIL_BYTES) {
        Py_BEGIN_ALLOW_THREADS
        kernel->run(&job);
        Py_END_ALLOW_THREADS
    } else {
        kernel->run(&job);
    }
    status = 0;
release:
    while (held--)
        PyBuffer_Release(&views[held]);
    return status;
}

/* `self` is the kernel's index. `args` is the outputs, the sources, then the coefficients. */
static PyObject *call(PyObject *self, PyObject *const *args, Py_ssize_t given, Py_ssize_t outputs)
{
    const struct parity_kernel *kernel = &kernels[PyLong_AsSsize_t(self)];
    int status = -1;

    if (given != 2 * outputs + 1)
        return PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", 2 * outputs + 1,
                            given);
    /* A list could change under us. */
    PyObject *sources = PySequence_Tuple(args[outputs]);
    if (!sources)
        return NULL;
    Py_ssize_t total = outputs + PyTuple_GET_SIZE(sources);
    if (total <= STACK_BUFFERS) {
        Py_buffer views[STACK_BUFFERS];
        const uint8_t *addresses[STACK_BUFFERS];

        status = run_job(kernel, args, outputs, sources, views, addresses);
    } else {
        Py_buffer *views = PyMem_New(Py_buffer, total);
        const uint8_t **addresses = PyMem_New(const uint8_t *, total);

        if (views && addresses)
            status = run_job(kernel, args, outputs, sources, views, addresses);
        else
            PyErr_NoMemory();
        PyMem_Free(views);
        PyMem_Free(addresses);
    }
    Py_DECREF(sources);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *combine(PyObject *self, PyObject *const *args, Py_ssize_t given)
{
    return call(self, args, given, 1);
}

static PyObject *combine_pair(PyObject *self, PyObject *const *args, Py_ssize_t given)
{
    return call(self, args, given, 2);
}

static PyObject *is_zero(PyObject *Py_UNUSED(module), PyObject *buffer)
{
    Py_buffer view;
    bool zero;

    if (get_buffer(buffer, &view) < 0)
        return NULL;
    if (view.len >= RELEASE_GIL_BYTES) {
        Py_BEGIN_ALLOW_THREADS
        zero = parity_is_zero(view.buf, view.len);
        Py_END_ALLOW_THREADS
    } else {
        zero = parity_is_zero(view.buf, view.len);
    }
    PyBuffer_Release(&view);
    return PyBool_FromLong(zero);
}

static PyMethodDef kernel_methods[] = {
    {"combine", (PyCFunction)(void (*)(void))combine, METH_FASTCALL,
     "Set `out` to the sum over GF(256) of each source times its coefficient."},
    {"combine_pair", (PyCFunction)(void (*)(void))combine_pair, METH_FASTCALL,
     "Two `combine`s of the same sources, such as P and Q, in one pass."},
};

/* Each kernel gets functions of its own, so that choosing one changes no shared state. */
static int add_kernel(PyObject *table, Py_ssize_t index)
{
    PyObject *self = PyLong_FromSsize_t(index);
    PyObject *one = self ? PyCFunction_New(&kernel_methods[0], self) : NULL;
    PyObject *pair = one ? PyCFunction_New(&kernel_methods[1], self) : NULL;
    void *kernel = (void *)&kernels[index];
    PyObject *capsule = pair ? PyCapsule_New(kernel, PARITY_KERNEL_CAPSULE, NULL) : NULL;
    PyObject *all = capsule ? PyTuple_Pack(3, one, pair, capsule) : NULL;
    int status = all ? PyDict_SetItemString(table, kernels[index].name, all) : -1;

    Py_XDECREF(all);
    Py_XDECREF(capsule);
    Py_XDECREF(pair);
    Py_XDECREF(one);
    Py_XDECREF(self);
    return status;
}

static int fill_module(PyObject *module)
{
    PyObject *table = PyDict_New();
    int status = table ? PyModule_AddObjectRef(module, "KERNELS", table) : -1;

    kernels = parity_init();
    for (Py_ssize_t index = 0; status == 0 && kernels[index].name; index++)
        status = add_kernel(table, index);
    Py_XDECREF(table);
    return status;
}

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "nbdraid.parity._native",
    .m_doc = "XOR and GF(256) in C.",
    .m_methods = (PyMethodDef[]){{"is_zero", is_zero, METH_O, "Whether every byte is zero."}, {0}},
    .m_slots = (PyModuleDef_Slot[]){{Py_mod_exec, fill_module}, {0}},
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
