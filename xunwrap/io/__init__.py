"""Reading the files that processors leave, and writing what the next tool needs."""
