"""The public functions: thin layers that check their arguments and connect the other packages."""
