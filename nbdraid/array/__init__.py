"""The RAID array. Top layer first; imports point down, and one row's packages are independent.

ownership | outage  one server at a time, on remote members | waiting for members that are away
assembly            from disks to a running array
array               the handle that clients and operators use
settings            changes of policy and checksums while serving
membership | sync   changes of members | rebuild, resync and scrub
io | metadata | status
scan                what is on a disk
state               members, their table, jobs and locks
"""
