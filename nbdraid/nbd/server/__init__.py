"""The NBD server: handshake, transmission, and limits on what clients may ask.

It reaches storage only through `export.Export`, and never imports `client`.
"""
