"""`python -m plantwide`."""

from plantwide.cli import main

main()
