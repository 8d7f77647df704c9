import pytest

from xunwrap.read.names import role_of

NAMES = {
    "wrapped": "filt_fine.int filt_topophase.flat x.geo.diff_pha.tif Phase_ifg_VV.img phasefilt.grd"
    " los_angeles_phase.tif x_wrapped_phase.tif x.int.tif dem_corrected_phase.nc",
    "unwrapped": "filt_fine.unw x_unw_phase.tif UnwPhase_ifg.snaphu.img unwrap_ll.grd x.unw.geo",
    "coherence": "phsig.cor x_utm.unw.cc x_flat_eqa_cc.tif coh_IW2_VV.img coherenceMagnitude",
    "conncomp": "filt_fine.unw.conncomp connectedComponents conn_comp.tif",
    "mask": "x_water_mask.tif waterMask.rdr x.msk",
    "other": "x_amp.tif Intensity_ifg_VV.img topo_phase.img x_los_disp.tif ionosphere_phase.tif",
    "real": "i_ifg_VV.img real",
    None: "20200101_20200113.tif i_IW2_VV_mst.img",
}


@pytest.mark.parametrize(
    ("name", "role"), [(name, role) for role, names in NAMES.items() for name in names.split()]
)
def test_role(name, role):
    assert role_of(name) == role
