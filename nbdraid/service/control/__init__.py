"""The control socket: JSON-RPC, its listener, its methods and its client.

Nothing is imported here, so that the client starts quickly. The methods go through `Array`.
"""
