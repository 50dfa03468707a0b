"""The NBD client, which remote members use.

It never imports `server`.
"""
