"""One module for each format that `export` writes, and what they share."""
