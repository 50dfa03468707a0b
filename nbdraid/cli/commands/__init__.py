"""The commands that make, serve and operate an array.

They work through `nbdraid.service`, and import what is heavy only when they run.
"""
