"""Public functions on xarray objects. The accessor and the command line forward to them."""
