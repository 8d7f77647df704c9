"""One module for each format that `export` writes, and the code that they share.

A format is a function `products(data, path)`, registered in `dispatch.FORMATS`. It returns a
`Product` for each group of files: their paths, and a function that writes them to temporary paths.
`store/commit/` then moves them into place.
"""
