"""What the process that forks a terminal's commands does once, so that no command repeats it."""

import pkgutil
from importlib import import_module

import typer

from nbdraid import cli, service
from nbdraid.cli import main

import_module("pytest")  # each fork imports the test run's main module
for package in (cli, service):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        import_module(module.name)

main.app = typer.main.get_command(main.app)
main.app.commands["serve"].make_context("serve", ["array"])  # the first parse imports much
