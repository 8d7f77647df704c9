"""The public functions. The accessor and the command line only forward to them."""
