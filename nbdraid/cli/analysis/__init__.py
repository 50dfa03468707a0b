"""The commands that compute and change nothing: verify, graph, reliability and raidsim.

They never import `commands`, and import what is heavy only when they run.
"""
