"""What commands share: sizes, the ARRAY argument, progress and safe output.

It imports no command.
"""
