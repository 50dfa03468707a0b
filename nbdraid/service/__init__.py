"""The running server. Nothing is imported here, so that the control client starts quickly."""
