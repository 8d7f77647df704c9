"""Writers of one small stack in each processor's folder layout, as it is before unwrapping."""

from itertools import combinations

import numpy as np
import xarray as xr

from tests.read.samples import AMPLITUDE, COLUMNS, HOLE, LONLAT, ROWS, SHAPE, gdal, holed, save

WAVELENGTH = 0.05546576
DAYS = ("20200101", "20200206", "20200313", "20200418", "20200524", "20200629")
BASELINES = dict(zip(DAYS, (0.0, 40.0, -25.0, 70.0, -60.0, 15.0)))
NETWORK = [f"{a}_{b}" for a, b in combinations(DAYS, 2) if DAYS.index(b) - DAYS.index(a) <= 2]

_y, _x = np.indices(SHAPE)
RATE = (0.16 * _x - 0.1 * _y + 0.05).astype("f4")
"""The phase change in radians over the 36 days from one date to the next."""
COHERENT = (0.9 + 0.05 * np.sin(_x / 5) * np.cos(_y / 7)).astype("f4")
HEIGHT = (10.0 * _x + 3 * _y).astype("f4")
INCIDENCE = (33 + 0.05 * _x).astype("f4")
LATITUDE, LONGITUDE = 19.4995 - 0.001 * _y, -99.2495 + 0.001 * _x


def truth(pair):
    """The unwrapped phase of `pair`, with NaN in `HOLE`."""
    first, second = map(DAYS.index, pair.split("_"))
    return holed((second - first) * RATE)


def wrapped(pair):
    """The complex interferogram of `pair`, with 0 in `HOLE`."""
    return np.nan_to_num(AMPLITUDE * np.exp(1j * truth(pair))).astype("c8")


def assert_unwrapped(phase, pair):
    """Assert that `phase` is the truth plus a constant number of cycles, and no-data in `HOLE`."""
    assert not np.nan_to_num(phase[HOLE]).any()
    cycles = (phase - truth(pair))[~HOLE] / (2 * np.pi)
    np.testing.assert_allclose(cycles, np.rint(cycles[0]), atol=1e-4)


def properties(**values):
    return "".join(f'<property name="{k}"><value>{v}</value></property>' for k, v in values.items())


def isce(path, *bands):
    return gdal(path, *bands, driver="ISCE", SCHEME="BIL")


def swath(path, day):
    orbit = properties(position=[7_078_137.0, 0.0, 0.0])
    burst = properties(
        radarwavelength=WAVELENGTH,
        startingrange=800_000.0,
        rangepixelsize=2.33,
        passdirection="ASCENDING",
        sensingstart=f"{day[:4]}-{day[4:6]}-{day[6:]} 00:40:12.500000",
    )
    save(path, f"<product><component>{burst}<component>{orbit}</component></component></product>")


def radar_geometry(folder):
    isce(folder / "hgt.rdr", HEIGHT.astype("f8"))
    isce(folder / "lat.rdr", LATITUDE)
    isce(folder / "lon.rdr", LONGITUDE)
    isce(folder / "los.rdr", INCIDENCE, np.full(SHAPE, 102, "f4"))
    size = properties(length=3 * ROWS + 2, width=9 * COLUMNS + 5)
    save(folder / "lat.rdr.full.xml", f"<imageFile>{size}</imageFile>")


def tops_stack(root, pairs=NETWORK):
    swath(root / "reference" / "IW1.xml", DAYS[0])
    radar_geometry(root / "merged" / "geom_reference")
    for day in DAYS[1:]:
        name = f"{DAYS[0]}_{day}"
        save(root / "baselines" / name / f"{name}.txt", f"Bperp (average): {BASELINES[day]}\n")
    for pair in pairs:
        isce(root / "merged" / "interferograms" / pair / "filt_fine.int", wrapped(pair))
        isce(root / "merged" / "interferograms" / pair / "filt_fine.cor", COHERENT)
    return root


def tops_app(root, pairs=NETWORK[:1]):
    for name, day in zip(("reference", "secondary"), pairs[0].split("_")):
        swath(root / name / "IW2.xml", day)
    isce(root / "merged" / "filt_topophase.flat", wrapped(pairs[0]))
    isce(root / "merged" / "phsig.cor", COHERENT)
    return root


def stripmap_stack(root, pairs=NETWORK):
    for day in DAYS[1:]:
        top, bottom = BASELINES[day] + 1, BASELINES[day] - 1
        text = f"PERP_BASELINE_BOTTOM {bottom}\nPERP_BASELINE_TOP {top}\n"
        save(root / "baselines" / f"{DAYS[0]}_{day}.txt", text)
    for pair in pairs:
        isce(root / "Igrams" / pair / f"filt_{pair}.int", wrapped(pair))
        isce(root / "Igrams" / pair / f"filt_{pair}.cor", COHERENT)
    return root


def alos_stack(root, pairs=NETWORK):
    rows = "".join(f"{DAYS[0][2:]} {day[2:]} 1.5 {BASELINES[day]}\n" for day in DAYS[1:])
    save(root / "baseline" / "baseline_center.txt", "reference date secondary date\n" + rows)
    for pair in pairs:
        name = f"{pair[2:8]}-{pair[11:]}"
        folder = root / "pairs" / name
        save(folder / f"{name[:6]}.track.xml", f"<p>{properties(radarwavelength=0.2424)}</p>")
        isce(folder / "insar" / f"diff_{name}_8rlks_16alks.int", -wrapped(pair))
        isce(folder / "insar" / f"filt_{name}_8rlks_16alks.int", wrapped(pair))
        isce(folder / "insar" / f"{name}_8rlks_16alks.cor", AMPLITUDE, COHERENT)
    return root


def envi_header(path, order):
    size = f"samples = {COLUMNS}\nlines = {ROWS}\nbands = 1\n"
    return save(path, f"ENVI\n{size}data type = 4\ninterleave = bsq\nbyte order = {order}\n")


def snaphu_export(root, pairs=NETWORK[:1]):
    tail = "IW2_VV_01Jan2020_06Feb2020.snaphu"
    for name, image in {"Phase_ifg": np.angle(wrapped(pairs[0])), "coh": COHERENT}.items():
        envi_header(save(root / f"{name}_{tail}.img", image).with_suffix(".hdr"), 1)
    envi_header(root / f"UnwPhase_ifg_{tail}.hdr", 0)
    return root


def grd(path, image, step=1):
    """Write a GMT grid in radar geometry; for `*_ll`, with longitudes 0..360 and south first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rows, columns = (step * (np.arange(side) + 0.5) for side in image.shape)
    axes = {"y": 4 * rows, "x": 8 * columns}
    if path.stem.endswith("_ll"):
        axes, image = {"lat": 19.46 + rows / 1000, "lon": 260.75 + columns / 1000}, image[::-1]
    grid = xr.Dataset({"z": (tuple(axes), image.astype("f4"))}, axes, {"node_offset": 1})
    grid.to_netcdf(path, engine="scipy")
    return path


def gmtsar_folder(pair):
    """The pair as YYYYDDD_YYYYDDD. For Sentinel-1, 1 January is day 0."""
    return "_".join(f"2020{36 * DAYS.index(day):03}" for day in pair.split("_"))


def gmtsar(root, pairs=NETWORK, suffix=""):
    lines = (f"S1_{d} 2020{36 * i:03}.03 0 1.0 {BASELINES[d]}\n" for i, d in enumerate(DAYS))
    save(root / "baseline_table.dat", "".join(lines))
    for pair in pairs:
        folder = root / "intf" / gmtsar_folder(pair)
        grd(folder / f"phasefilt{suffix}.grd", holed(np.angle(wrapped(pair))))
        grd(folder / f"corr{suffix}.grd", COHERENT)
        save(folder / "a.PRM", f"SC_identity = 10\nradar_wavelength = {WAVELENGTH}\n")
    return root


def licsar(root, pairs=NETWORK):
    save(root / "baselines", "".join(f"{DAYS[0]} {day} {BASELINES[day]} 0\n" for day in DAYS))
    gdal(root / "frame.geo.hgt.tif", HEIGHT, **LONLAT)
    gdal(root / "frame.geo.U.tif", np.cos(np.radians(INCIDENCE)), **LONLAT)
    for pair in pairs:
        gdal(root / pair / f"{pair}.geo.diff_pha.tif", np.angle(wrapped(pair)), **LONLAT)
        gdal(root / pair / f"{pair}.geo.cc.tif", np.rint(255 * COHERENT).astype("u1"), **LONLAT)
    return root


def dolphin(root, pairs=NETWORK):
    for pair in pairs:
        gdal(root / "interferograms" / f"{pair}.int.tif", wrapped(pair), **LONLAT)
        gdal(root / "interferograms" / f"{pair}.int.cor.tif", COHERENT, **LONLAT)
    return root
