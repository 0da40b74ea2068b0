"""The paper's baselines, one file each, behind the estimators' interface.

Each is told the count, and gives NaN for the parameters that it does not estimate.
"""

from gr_afdm.estimation.interface import METHODS as OURS

METHODS = OURS | {
    name: f"{__name__}.{place}"
    for name, place in {
        "als": "als:Als",
        "music-aoa": "music_aoa:MusicAoa",
        "luo-subspace": "luo_subspace:LuoSubspace",
        "cs": "compressed_sensing:CompressedSensing",
        "aml": "alternating_ml:AlternatingMl",
        "refined-pc": "pulse_compression:RefinedPulseCompression",
        "omp-aod": "omp_aod:OmpAod",
        "music-aod": "music_aod:MusicAod",
    }.items()
}
