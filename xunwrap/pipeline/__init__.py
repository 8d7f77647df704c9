"""The four steps of tiled unwrapping, the tile geometry, and their statement as a `Step`.

1. `survey`: each tile is unwrapped on its own, and sampled on a coarse grid.
2. `coarse`: that grid is unwrapped for the whole image.
3. `fine`: each tile is shifted onto the coarse phase, or solved again if that does not fit.
4. `components`: connected components are labelled in each tile, and merged between tiles.

Terms used throughout:

- A *window* is a tile with its overlap, and its *core* is the tile without.
- A *node* is a point of the coarse grid, and an *edge* joins two neighbouring nodes.
- A *gap* is an area without usable phase: wide no-data, or pure noise.
- A *region* is a part of a tile that gaps separate from the rest.
- A *cut* is a line across which the unwrapped phase steps by more than half a cycle.

`python -m benchmarks.constants` shows what each tuned constant here and in `estimate` trades off.
The comments on the constants name the scenes in which it shows.
"""
