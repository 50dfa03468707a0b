"""The server process: settings, start-up, listeners, logs, metrics and shutdown.

It wires the rest of `service` together, and only `cli` imports it.
"""
