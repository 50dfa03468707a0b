/* CRC32C, and the entries of a checksum table, for Python. See _native.pyi. */
#define PY_SSIZE_T_CLEAN
#include "entries.h"

/* Each function's `self` is the capsule of its kernel. */
static const struct crc32c_kernel *kernel_of(PyObject *capsule)
{
    return PyCapsule_GetPointer(capsule, CRC32C_KERNEL_CAPSULE);
}

static PyObject *crc32c(PyObject *self, PyObject *argument)
{
    Py_buffer data;

    if (PyObject_GetBuffer(argument, &data, PyBUF_SIMPLE) < 0)
        return NULL;
    uint32_t sum = kernel_of(self)->run(data.buf, data.len);
    PyBuffer_Release(&data);
    return PyLong_FromUnsignedLong(sum);
}

static PyObject *apply(PyObject *self, enum entry_action action, PyObject *const *args,
                       Py_ssize_t given)
{
    Py_buffer data;

    if (given != 5)
        return PyErr_Format(PyExc_TypeError, "expected 5 arguments, got %zd", given);
    struct entries table = {kernel_of(self), args[0], args[1], PyLong_AsSsize_t(args[2])};
    long long offset = PyLong_AsLongLong(args[3]);
    if (PyErr_Occurred() || !entries_are_valid(&table) ||
        PyObject_GetBuffer(args[4], &data, PyBUF_SIMPLE) < 0)
        return NULL;
    int status = 1;
    if (action == ENTRIES_RECORD)
        status = entries_apply(&table, ENTRIES_FIND, offset, data.buf, data.len);
    if (status > 0)
        status = entries_apply(&table, action, offset, data.buf, data.len);
    PyBuffer_Release(&data);
    return status < 0 ? NULL : PyBool_FromLong(status);
}

static PyObject *verify(PyObject *self, PyObject *const *args, Py_ssize_t given)
{
    return apply(self, ENTRIES_VERIFY, args, given);
}

static PyObject *record(PyObject *self, PyObject *const *args, Py_ssize_t given)
{
    return apply(self, ENTRIES_RECORD, args, given);
}

static PyMethodDef functions[] = {
    {"crc32c", crc32c, METH_O, NULL},
    {"verify", (PyCFunction)(void (*)(void))verify, METH_FASTCALL, NULL},
    {"record", (PyCFunction)(void (*)(void))record, METH_FASTCALL, NULL},
};

static int add_kernel(PyObject *table, const struct crc32c_kernel *kernel)
{
    PyObject *capsule = PyCapsule_New((void *)kernel, CRC32C_KERNEL_CAPSULE, NULL);

    if (!capsule)
        return -1;
    PyObject *entry = Py_BuildValue("NNNN", PyCFunction_New(&functions[0], capsule),
                                    PyCFunction_New(&functions[1], capsule),
                                    PyCFunction_New(&functions[2], capsule), capsule);
    int status = entry ? PyDict_SetItemString(table, kernel->name, entry) : -1;
    Py_XDECREF(entry);
    return status;
}

static int fill_module(PyObject *module)
{
    PyObject *table = PyDict_New();
    int status = table ? PyModule_AddObjectRef(module, "KERNELS", table) : -1;

    for (const struct crc32c_kernel *kernel = crc32c_init(); !status && kernel->name; kernel++)
        status = add_kernel(table, kernel);
    Py_XDECREF(table);
    return status;
}

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "nbdraid.checksum._native",
    .m_doc = "CRC32C in C.",
    .m_slots = (PyModuleDef_Slot[]){{Py_mod_exec, fill_module}, {0}},
};

PyMODINIT_FUNC PyInit__native(void)
{
    return PyModuleDef_Init(&definition);
}
