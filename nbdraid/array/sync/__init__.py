"""Background work on a running array: rebuild, replace, resync and scrub, one at a time.

It changes stripes only through `io`, under their locks.
"""
