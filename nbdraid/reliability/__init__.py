"""How likely an array is to lose data. Times are in hours and rates are per hour.

Only `sparse`, `fit`, `simulate` and `plot` import the `analysis` extra, and they are imported
on demand, so small models are solved with the standard library alone.
"""
