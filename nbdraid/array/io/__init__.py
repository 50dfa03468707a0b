"""Reads and writes: plan a request's graphs, lock its stripes, run them, and recover from errors.

It never imports `metadata`. What must be durable around a write, it asks of `state.write_hooks`.
"""
