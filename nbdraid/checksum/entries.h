/* Compare blocks with their entries in cached pages of a checksum table, or record them there.
 *
 * reference.py does the same in Python, and describes a page. The caller holds the GIL.
 */
#ifndef NBDRAID_CHECKSUM_ENTRIES_H
#define NBDRAID_CHECKSUM_ENTRIES_H

#include <Python.h>

#include <endian.h>

#include "crc32c.h"

#define SECTOR_ENTRIES 120
#define PAGE_ENTRIES (8 * SECTOR_ENTRIES)
#define TABLE_PAGE_BYTES 4096

enum entry_action { ENTRIES_FIND, ENTRIES_VERIFY, ENTRIES_RECORD };

struct entries {
    const struct crc32c_kernel *kernel;
    PyObject *pages; /* a dict from page numbers to bytearrays */
    PyObject *dirty; /* a set of page numbers */
    Py_ssize_t block_bytes;
};

static inline int entries_are_valid(const struct entries *table)
{
    if (table->kernel && PyDict_Check(table->pages) && PySet_Check(table->dirty) &&
        table->block_bytes > 0)
        return 1;
    PyErr_SetString(PyExc_ValueError, "expected a kernel, a dict, a set and a block size");
    return 0;
}

/* Returns 1 and sets `page`, or 0 if that is not cached, or -1 with an exception set. */
static inline int entries_page(const struct entries *table, enum entry_action action,
                               long long number, uint8_t **page)
{
    PyObject *key = PyLong_FromLongLong(number);
    PyObject *found = key ? PyDict_GetItemWithError(table->pages, key) : NULL;
    int status = found ? 1 : PyErr_Occurred() ? -1 : 0;

    if (found && (!PyByteArray_Check(found) || PyByteArray_GET_SIZE(found) != TABLE_PAGE_BYTES)) {
        PyErr_SetString(PyExc_ValueError, "a page is a bytearray of 4096 bytes");
        status = -1;
    } else if (found) {
        *page = (uint8_t *)PyByteArray_AS_STRING(found);
        if (action == ENTRIES_RECORD && PySet_Add(table->dirty, key) < 0)
            status = -1;
    }
    Py_XDECREF(key);
    return status;
}

/* Returns 1 if these are whole blocks, their pages are cached and, when verifying, all match.
 * Returns 0 if not, or -1 with an exception set. Record only what has just been found. */
static inline int entries_apply(const struct entries *table, enum entry_action action,
                                long long offset, const uint8_t *data, Py_ssize_t length)
{
    long long block = offset / table->block_bytes, end = block + length / table->block_bytes;
    uint8_t *page = NULL;

    if (offset < 0 || offset % table->block_bytes || length % table->block_bytes)
        return 0;
    while (block < end) {
        int status = entries_page(table, action, block / PAGE_ENTRIES, &page);
        long long page_end = Py_MIN(end, block - block % PAGE_ENTRIES + PAGE_ENTRIES);

        if (status <= 0)
            return status;
        for (; action != ENTRIES_FIND && block < page_end; block++, data += table->block_bytes) {
            uint8_t *sector = page + block % PAGE_ENTRIES / SECTOR_ENTRIES * 512;
            int index = (int)(block % SECTOR_ENTRIES), unknown_bit = 1 << index % 8;
            uint8_t *unknown = sector + 4 * SECTOR_ENTRIES + index / 8;
            uint32_t sum = htole32(table->kernel->run(data, table->block_bytes));

            if (action == ENTRIES_RECORD) {
                memcpy(sector + 4 * index, &sum, 4);
                *unknown &= ~unknown_bit;
            } else if (*unknown & unknown_bit || memcmp(sector + 4 * index, &sum, 4)) {
                return 0;
            }
        }
        block = page_end;
    }
    return 1;
}

#endif
