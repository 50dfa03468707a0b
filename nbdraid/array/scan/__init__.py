"""Find md superblocks on disks, sort the disks into arrays, and select each array's members.

It reads disks and never writes to them.
"""
