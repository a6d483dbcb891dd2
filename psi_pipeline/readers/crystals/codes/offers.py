"""The text formats that ASE reads for us, each with the survey that its result must match."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psi_pipeline.readers.crystals.codes import rare_surveys, surveys
from psi_pipeline.readers.crystals.codes.surveys import Survey


class Offer(NamedTuple):
    title: str
    reader: str  # within ase.io. It gets an open file, so that no name is taken for a pattern.
    survey: Callable[[str], Survey]
    suffixes: tuple[str, ...] = ()  # without one, a file is read only if the user names it
    options: tuple[tuple[str, Any], ...] = ()  # of the reader
    is_output: bool = False
    has_frames: bool = False
    is_repeat: Callable[[Any, Any], bool] | None = None  # of a frame, given the one before


def _is_closing_summary(atoms: Any, before: Any) -> bool:
    """A relaxation ends by printing its last step again, with no energy."""
    return (
        "energy" not in atoms.calc.results
        and np.array_equal(atoms.numbers, before.numbers)
        and np.allclose(atoms.positions, before.positions, rtol=0, atol=1e-5)
        and np.allclose(atoms.cell, before.cell, rtol=0, atol=1e-5)
    )


_ALL = (("index", slice(None)),)
# By ASE's name for each.
OFFERS = {
    "proteindatabank": Offer(
        "PDB", "proteindatabank:read_proteindatabank", surveys.pdb, (".pdb",), _ALL
    ),
    "xsf": Offer("XSF", "xsf:iread_xsf", surveys.xsf, (".xsf",), has_frames=True),
    "gen": Offer("DFTB+ gen", "gen:read_gen", surveys.gen, (".gen",)),
    "struct": Offer("WIEN2k struct", "wien2k:read_struct", surveys.wien2k, (".struct",)),
    "xsd": Offer("Materials Studio XSD", "xsd:read_xsd", surveys.xsd, (".xsd",)),
    "cfg": Offer("AtomEye CFG", "cfg:read_cfg", surveys.atomeye, (".cfg",)),
    "magres": Offer("magres", "magres:read_magres", surveys.magres, (".magres",)),
    "espresso-out": Offer(
        "Quantum ESPRESSO output",
        "espresso:read_espresso_out",
        surveys.espresso_output,
        (".pwo",),
        (("results_required", False),),
        is_output=True,
        has_frames=True,
        is_repeat=_is_closing_summary,
    ),
    "gromacs": Offer("GROMACS gro", "gromacs:read_gromacs", rare_surveys.gromacs),
    "gromos": Offer("GROMOS g96", "gromos:read_gromos", rare_surveys.gromos),
    "abinit-in": Offer("ABINIT input", "abinit:read_abinit_in", rare_surveys.abinit),
    "dlp4": Offer("DL_POLY CONFIG", "dlp4:read_dlp4", rare_surveys.dl_poly_config),
    "dlp-history": Offer(
        "DL_POLY HISTORY", "dlp4:iread_dlp_history", rare_surveys.dl_poly_history, has_frames=True
    ),
    "siesta-xv": Offer("SIESTA XV", "siesta:read_siesta_xv", rare_surveys.siesta),
    "struct_out": Offer("SIESTA STRUCT_OUT", "siesta:read_struct_out", rare_surveys.siesta),
    "cp2k-restart": Offer("CP2K restart", "cp2k:read_cp2k_restart", rare_surveys.cp2k),
    "dmol-car": Offer("DMol car", "dmol:read_dmol_car", rare_surveys.dmol),
    "crystal": Offer("CRYSTAL fort.34", "crystal:read_crystal", rare_surveys.crystal),
    "elk": Offer("Elk geometry", "elk:read_elk", rare_surveys.elk),
    "v-sim": Offer("V_Sim ascii", "v_sim:read_v_sim", rare_surveys.v_sim),
    **{
        f"castep-{kind}": Offer(
            f"CASTEP {kind}",
            f"castep:read_castep_{kind}",
            rare_surveys.castep_steps,
            options=_ALL,
            has_frames=True,
        )
        for kind in ("geom", "md")
    },
}
