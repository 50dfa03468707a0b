"""Arrays that others made or left damaged: examine them, open them, and lay an overlay on them.

It opens disks through `members`, and never imports `provision`.
"""
