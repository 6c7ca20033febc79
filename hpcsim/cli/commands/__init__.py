"""One module per command, named after it, with a function `command`.

The modules hold little more than the signature and the help. Slow imports happen when the command
runs, so that `hpcsim --help` answers at once.
"""
