"""Ride out the absence of more members than the array can spare.

Members that are only silent have lost nothing, and the running array waits for them. Once members
are cut off, or the lease has run out, the array is stopped as by a power cut and assembled again.
So there is one recovery, and clients see one export throughout.
"""
