"""Make an NBD export a Linux block device, and keep it one while its server restarts.

It talks to the kernel and to the NBD socket, and knows nothing of RAID.
"""
