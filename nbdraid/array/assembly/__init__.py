"""From probed disks to a running array: crash recovery, and the refusals that come before it.

It may use all of `array` but `ownership`. It writes nothing until every refusal has been checked.
"""
