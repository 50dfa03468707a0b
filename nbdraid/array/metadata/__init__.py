"""Superblocks, bitmap, journal and control records: loading them, and writing them in a safe order.

It never imports `io`. The byte formats are in `nbdraid.ondisk`.
"""
