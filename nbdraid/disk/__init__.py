"""Member disks behind one interface, `base.Disk`. Nothing here knows of RAID.

`local`, `remote` and `memory` are the kinds of disk, and `filters` stack on any of them.
"""
