"""Disks that wrap another disk, as nbdkit's filters wrap a plugin.

They use the inner disk only through the `Disk` interface.
"""
