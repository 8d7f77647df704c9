"""A time series as the passes of a `Step`.

1. Find the reference pixel: see `api/timeseries.py`.
2. Read every block for its nodes, one pixel from each cell. They settle the datum.
3. If the reference is an area, read every block again, and fit the `Surface` to it.
   The nodes then give the dates' correlation, and what `surroundings` needs.
4. Solve each block.

A list of points comes with the layers "north" and "east", in units of their mean spacing.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xunwrap.data.places import Pixel
from xunwrap.plan.source import Region
from xunwrap.plan.step import Block, Layers, Mapped, Sample
from xunwrap.series import surroundings
from xunwrap.series.datum import Datum, at_pixel, settled
from xunwrap.series.histories import Columns, Dates, Histories, Pairs, metres_of_height
from xunwrap.series.model import YEAR, Fit, Model
from xunwrap.series.surface import Surface

# The most nodes, and the most values of one of their layers. With fewer, more islets have no node
# and so no velocity. More take memory and time in a task that all blocks wait for.
_MOST_NODES, _MOST_NODE_VALUES = 2**16, 2**23
_UNMEASURED = 0.02  # an interval is a gap of the whole image if under this share of nodes span it
# A default reference is warned of if this share of the nodes moves against it, by this many metres
# a year and by two standard errors.
_MOST_OF_THE_MAP, _MOVING = 0.5, 0.002
_NOISY, _SOME_OF_THE_MAP = 1.5, 0.02  # radians from date to date; pure noise gives 1.8


class Survey(NamedTuple):
    """What all blocks share."""

    datum: Datum
    surface: np.ndarray | None = None
    """(date, term)."""
    correlation: float = 0
    banks: np.ndarray | None = None
    leaps: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Solver:
    source: Pairs | Dates
    model: Model
    metres: float
    """For each unit of the histories."""
    axes: Sequence[np.ndarray]
    """The coordinates of the rows and of the columns, or both of each point."""
    cell: int
    """The nodes' spacing in pixels, or along a list of points."""
    surface: Surface | None
    constants: Mapping[str, float]
    """The layers that are the same at every pixel."""
    is_default: bool
    """Whether nobody has chosen the reference."""
    needs_area: bool
    """Whether it is an error if the image holds none of the area."""
    vertical: bool

    def passes(self, cores: Sequence[Region]) -> Sample:
        """Return passes 2 and 3 above, which settle the datum and fit the surface."""
        area = Sample(cores, self._area_sums, self._with_surface) if self.surface else None
        return Sample(cores, self._nodes, self._settle, then=area)

    def __call__(self, block: Block, survey: Survey) -> Mapped:
        layers, shape = self._columns(block.core, block.layers), _shape(block.core)
        found, fit = self._fitted(layers, survey)
        trusted = found.accepted & np.isfinite(fit.terms[0])
        if survey.banks is not None and (at := np.flatnonzero(trusted & ~found.joined)).size:
            labels = np.broadcast_to(layers["conncomp"][:, at], (len(survey.banks), at.size))
            trusted[at] = surroundings.on_supported_bank(survey.banks, labels)
        if survey.leaps is not None:
            gaps, places = found.gaps & trusted, self._in_cells(layers)
            trusted &= ~surroundings.leaps_in_gaps(survey.leaps, gaps, places)
        if not self.surface and (own := _index_in(block.core, survey.datum.pixel)):
            for values in fit:
                values[:, own] -= values[:, own]  # Rounding leaves it a little beside 0.
        images = self._images(layers, fit, trusted)
        if isinstance(self.source, Pairs):
            years = (self.model.dates[-1] - self.model.dates[0]) / YEAR
            drift = self.metres * np.sqrt(np.nansum(found.drift, axis=0) / years)
            images |= found.figures | {"joined": found.joined, "subset": _numbered(found.subset)}
            images["drift"] = np.where(
                np.isfinite(self.source.values(layers)).any(0), drift, np.nan
            )
        return Mapped({name: a.reshape(*a.shape[:-1], *shape) for name, a in images.items()})

    def _columns(self, core: Region, layers: Layers) -> Columns:
        pixels = prod(_shape(core))
        found = {name: layer.reshape(-1, pixels) for name, layer in layers.items()}
        found |= {name: np.broadcast_to(v, (1, pixels)) for name, v in self.constants.items()}
        found["place"] = found["position"] = np.mgrid[core].reshape(-1, pixels)
        if "north" in found:
            found["position"] = np.vstack([found["north"], found["east"]])
        return found

    def _in_cells(self, layers: Columns) -> np.ndarray:
        """Return the positions as (pixel, 2), in units of the nodes' spacing."""
        return np.asarray(layers["position"].T / self.cell ** (len(layers["place"]) / 2))

    def _fitted(self, layers: Columns, survey: Survey) -> tuple[Histories, Fit]:
        found = self._histories(layers, survey)
        return found, self.model.fit(*found[:3], survey.correlation)

    def _histories(self, layers: Columns, survey: Survey) -> Histories:
        datum = survey.datum
        assert datum.offset is not None
        found = self.source.histories(layers, datum.offset, datum.labels, self.model)
        if self.surface is None or survey.surface is None:
            return found
        values = found.values - (survey.surface @ self.surface.design(layers)).astype(np.float32)
        return found._replace(values=values, subset=found.subset * np.isfinite(values))

    def _images(self, layers: Columns, fit: Fit, trusted: np.ndarray) -> dict[str, np.ndarray]:
        """Return the displacements and the model's terms, in metres."""
        model, metres = self.model, np.float32(self.metres)
        terms, errors = (np.where(trusted, metres * values, np.nan) for values in fit[2:])
        images = {"displacement": (metres * fit.history, metres * fit.history_std)}
        images["velocity"] = terms[0], errors[0]
        steps = slice(1, first := 1 + model.steps.size)
        if model.steps.size:
            images["step"] = terms[steps], errors[steps]
        if count := len(model.periods):
            waves, spread = (a[first:][: 2 * count].reshape(count, 2, -1) for a in (terms, errors))
            error = np.sqrt(np.square(spread).mean(axis=1))
            images["periodic_amplitude"] = np.hypot(waves[:, 0], waves[:, 1]), error
        if model.baselines is not None:
            images["displacement"][0][:] -= model.design[:, -1:] * np.nan_to_num(terms[-1])
            height = metres_of_height(layers)[0]
            images["dem_error"] = height * terms[-1], height * errors[-1]
        if self.vertical:
            cosine = np.cos(np.radians(layers["incidence"][0]))
            images["vertical_velocity"] = -terms[0] / cosine, errors[0] / cosine
        return {n + end: a for n, both in images.items() for end, a in zip(("", "_std"), both)}

    def _nodes(self, core: Region, given: Layers, datum: Datum) -> Columns:
        """Pick the pixel with the most usable images in each cell, and the reference pixel."""
        layers = self._columns(core, given)
        score = self.source.usable(layers).sum(axis=0, dtype=np.float32)
        if self.surface:
            score *= 1 + (layers["reference_area"][0] == 1)
        at = np.union1d(_best(score.reshape(_shape(core)), self.cell), _index_in(core, datum.pixel))
        return {name: layer[:, at.astype(int)] for name, layer in layers.items()}

    def _settle(self, parts: list[Columns], datum: Datum) -> Survey | tuple[Datum, Columns]:
        nodes: Columns = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        nodes = _taken(nodes, np.lexsort(nodes["place"][::-1]))
        usable, source = self.source.usable(nodes), self.source
        if self.surface and (in_area := nodes["reference_area"][0] == 1).any():
            quality = np.nan_to_num(nodes.get("coherence", np.zeros((1, 1)))).mean(axis=0)
            best = nodes["place"][:, np.argmax(in_area * (usable.sum(axis=0) + quality + 1))]
            datum = Datum.at(tuple(best.tolist()), self.axes, datum.offset)
        if datum.pixel is not None:
            at = int(np.equal(nodes["place"].T, datum.pixel).all(axis=1).argmax())
            if isinstance(source, Pairs):
                datum = settled(datum, source, nodes, at)
            elif not self.surface:
                own = source.values(_taken(nodes, [at]))[:, 0]
                datum = at_pixel(
                    datum, own, usable[:, at], "dates", lambda d: str(self.model.dates[d])
                )
        return (datum, nodes) if self.surface else self._surveyed(Survey(datum), nodes)

    def _area_sums(self, core: Region, given: Layers, earlier: tuple[Datum, Columns]) -> Any:
        assert self.surface is not None
        layers = self._columns(core, given)
        if not (at := np.flatnonzero(layers["reference_area"][0] == 1)).size:
            return None
        found, fit = self._fitted(layers := _taken(layers, at), Survey(earlier[0]))
        return self.surface.sums(
            layers, np.where(found.accepted & found.joined, fit.history, np.nan)
        )

    def _with_surface(self, parts: list[Any], earlier: tuple[Datum, Columns]) -> Survey:
        assert self.surface is not None
        if sums := [part for part in parts if part is not None]:
            surface = self.surface.solved(np.sum(sums, axis=0))
            return self._surveyed(Survey(earlier[0], surface), earlier[1])
        if self.needs_area:
            raise ValueError("the reference area holds no pixel of the image; give another")
        warnings.warn(
            "the reference area has been cropped away, so the reference is the point that "
            "close_loops has recorded",
            stacklevel=1,
        )
        return self._surveyed(Survey(earlier[0]), earlier[1])

    def _surveyed(self, survey: Survey, nodes: Columns) -> Survey:
        found = self._histories(nodes, survey)
        kept = found.accepted
        values, subset, drift = (array[:, kept] for array in found[:3])
        survey = survey._replace(correlation=self.model.correlation(values, subset, drift))
        if isinstance(self.source, Dates):
            return survey
        fit = self.model.fit(values, subset, drift, survey.correlation)
        self._warn_of_gaps(found)
        if self.is_default and (joined := found.joined[kept]).any():
            self._warn_if_moving(survey.datum, fit.terms[0, joined], fit.terms_std[0, joined])
        residual = fit.history - self.model.design @ np.nan_to_num(fit.terms)
        if self.source.has_few_loops and not {"conncomp", "coherence", "mask"} & nodes.keys():
            _warn_if_noisy(residual)
        places = self._in_cells(nodes)[kept]
        good = surroundings.Nodes(
            places, fit.history, residual, found.gaps[:, kept], found.joined[kept]
        )
        banks = None
        if (own := survey.datum.labels) is not None:
            labels = np.broadcast_to(nodes["conncomp"][:, kept], (own.size, len(places)))
            banks = surroundings.supported_labels(good, labels, self.model.dates)
        return survey._replace(banks=banks, leaps=surroundings.leaps(good))

    def _warn_of_gaps(self, found: Histories) -> None:
        """Warn of intervals that hardly any trusted pair spans.

        A network that is itself in pieces has been warned of already.
        """
        assert isinstance(self.source, Pairs)
        if self.source.network.pieces.any() or not found.accepted.any():
            return
        is_gap = found.gaps[:, found.accepted].mean(axis=1) > 1 - _UNMEASURED
        dates = self.model.dates
        if spans := [f"{dates[k]} to {dates[k + 1]}" for k in np.flatnonzero(is_gap)]:
            warnings.warn(
                f"hardly any trusted pair spans the gap from {' or '.join(spans[:5])}, so the "
                "motion there is assumed, not measured",
                stacklevel=1,
            )

    def _warn_if_moving(self, datum: Datum, rates: np.ndarray, errors: np.ndarray) -> None:
        rates, errors = (np.nan_to_num(self.metres * a) for a in (rates, errors))
        if np.mean(np.abs(rates) > np.maximum(2 * errors, _MOVING)) > _MOST_OF_THE_MAP:
            warnings.warn(
                f"the default reference point at y={datum.y:.10g}, x={datum.x:.10g} moves by "
                f"{1000 * np.median(np.abs(rates)):.1f} mm/year or more against most of the map; "
                "name stable ground with reference=",
                stacklevel=1,
            )


def _warn_if_noisy(residual: np.ndarray) -> None:
    moves = np.ma.masked_invalid(np.diff(residual, axis=0)).std(axis=0).compressed()
    if np.count_nonzero(moves > _NOISY) > _SOME_OF_THE_MAP * moves.size:
        warnings.warn(
            "some histories scatter like noise, but the stack has few loops, and no labels, "
            "coherence or mask, so water gets a velocity too; give the coherence, or a mask",
            stacklevel=1,
        )


def node_spacing(images: int, shape: Sequence[int], block: Sequence[int]) -> int:
    """Return the least power of two that keeps the nodes within their limits, or else a
    block's side.
    """
    most, cell = min(_MOST_NODES, _MOST_NODE_VALUES // images), 1
    while prod(-(-size // cell) for size in shape) > most and not any(
        n % (2 * cell) for n in block
    ):
        cell *= 2
    return cell


def _best(score: np.ndarray, cell: int) -> np.ndarray:
    """Return the flat index of the highest score in each cell, unless that is 0."""
    padded = np.pad(score, [(0, -size % cell) for size in score.shape])
    counts, axes = [size // cell for size in padded.shape], np.arange(score.ndim)
    cells = padded.reshape([n for count in counts for n in (count, cell)])
    cells = cells.transpose(*2 * axes, *2 * axes + 1).reshape(*counts, -1)
    inside = np.unravel_index(cells.argmax(axis=-1), [cell] * score.ndim)
    places = (cell * np.indices(counts) + inside)[:, cells.max(axis=-1) > 0]
    return np.asarray(np.ravel_multi_index(places, score.shape))


def _numbered(subset: np.ndarray) -> np.ndarray:
    """Return the subsets counted from 1, in the order of their first dates."""
    numbered, top = (subset > 0).astype(np.uint16), subset.max(axis=0)
    if (at := np.flatnonzero(((subset > 0) & (subset != top)).any(axis=0))).size:
        numbers, count = np.zeros((len(subset) + 1, at.size), np.uint16), np.zeros(at.size, int)
        columns = np.arange(at.size)
        for date, own in enumerate(subset[:, at]):
            is_new = (own > 0) & (numbers[own, columns] == 0)
            count += is_new
            numbers[own[is_new], columns[is_new]] = count[is_new]
            numbered[date, at] = numbers[own, columns]
    return numbered


def _index_in(core: Region, pixel: Pixel | None) -> list[int]:
    """Return the pixel's index in the flattened block, as a list of one or none."""
    if pixel is None or not all(span.start <= at < span.stop for span, at in zip(core, pixel)):
        return []
    return [int(np.ravel_multi_index([at - s.start for s, at in zip(core, pixel)], _shape(core)))]


def _shape(core: Region) -> list[int]:
    return [span.stop - span.start for span in core]


def _taken(layers: Columns, at: Any) -> Columns:
    return {name: layer[:, at] for name, layer in layers.items()}
