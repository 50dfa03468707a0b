"""Image files and block devices.

This is the only package that makes system calls on a member.
"""
