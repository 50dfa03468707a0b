"""Make new arrays, and back up what that overwrites.

It opens disks through `members`, and never imports `recovery`.
"""
