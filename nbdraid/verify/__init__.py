"""A model checker for the graphs that the server runs, and for a designer's own."""

from nbdraid.verify.catalog import EXAMPLES, example_design, load_design, shipped_designs
from nbdraid.verify.design import Design, SilentFault, cell_names
from nbdraid.verify.draw import graphviz, mermaid
from nbdraid.verify.search import Result, verify
from nbdraid.verify.state import Property
from nbdraid.verify.story import Counterexample

__all__ = [
    "EXAMPLES",
    "Counterexample",
    "Design",
    "Property",
    "Result",
    "SilentFault",
    "cell_names",
    "example_design",
    "graphviz",
    "load_design",
    "mermaid",
    "shipped_designs",
    "verify",
]
