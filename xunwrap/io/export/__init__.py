"""One module for each format that `export` writes, and what they share.

A format is a function `products(data, path)`, entered in `dispatch.FORMATS`. It names its files,
and says how to write each group of them to other paths. `io/commit/` does the rest.
"""
