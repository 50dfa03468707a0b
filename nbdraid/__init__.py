"""Software RAID in user space, served over NBD."""
