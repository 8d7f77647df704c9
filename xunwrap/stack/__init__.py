"""Stacks of interferograms: the pair network, closure phase, and SBAS inversion.

Terms used throughout:

- A *pair* is an interferogram. Its phase is that of its second date minus that of its first.
- A *loop* is a closed path of pairs, usually a triplet. Its *closure phase* is the signed sum of
  their unwrapped phases.
- An *unwrapping error* is a wrong integer ambiguity: a whole number of cycles of 2π.
- A pair's *misfit* is its phase minus the difference of the phases fitted to its two dates.
- A *piece* is a connected subset of the network of dates.
- A pixel is *labelled* in a pair if it lies in a connected component there: `conncomp` > 0.
- A *cell* is a square of a fixed grid over the image. A *block*, one dask task, has whole cells.
"""
