"""One module per command, named after it, with a function `command`.

They hold only the signature and the help. Whatever is slow to import is imported when the command
runs, so that `hpcsim --help` answers at once.
"""
