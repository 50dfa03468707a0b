"""From what a user names (folders, paths, URIs) to open disks, with the files that lie beside them.

It knows nothing of a running server.
"""
