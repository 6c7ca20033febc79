"""`python -m hpcsim` is the `hpcsim` command."""

from hpcsim.cli.main import main

main()
