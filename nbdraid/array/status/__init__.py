"""An array's status as plain data, and which of its bytes are lost.

It only reads `state`, and does no I/O.
"""
