"""Reading the products of InSAR processors into a lazy Dataset.

Terms used in this package:

- band: one 2-D image in a file, with what is needed to decode it (`band.Band`).
- role: what a band holds, such as wrapped phase, coherence or a mask (`names.Role`).
- signal: the band of a pair that holds its interferogram or phase.
- companion: a pair's coherence, mask or connected components.
- named file: one that the user gave by path or glob. The others were found in a folder.

`open_stack` takes these steps, of which `inventory` runs 2 to 5:

1. `files` lists the files.
2. `discover` and `formats` turn their names and headers into bands.
3. `match` chooses each pair's signal.
4. `companions` and `masks` find the bands that go with it.
5. `checks` tests each band on a sample of its pixels.
6. `assemble` builds the Dataset, and `subset` crops it.

A NetCDF file or Zarr store with xunwrap's variable names is opened by `native` instead.
"""
