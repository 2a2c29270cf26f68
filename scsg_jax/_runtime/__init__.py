"""Running one body of code on the host, or as a compiled program."""
