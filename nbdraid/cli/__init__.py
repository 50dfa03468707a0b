"""The `nbdraid` and `raidsim` commands. `main` registers them. No other package imports this."""
