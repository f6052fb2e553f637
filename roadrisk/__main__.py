"""`python -m roadrisk` is the `roadrisk` command."""

from roadrisk.flows.cli import main

main()
