"""The claims of the paper, measured in examples drawn."""
