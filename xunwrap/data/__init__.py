"""The Datasets that xunwrap takes and returns: names, layers, decoding, dates, text and grids."""
