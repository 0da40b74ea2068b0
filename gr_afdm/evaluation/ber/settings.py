"""Everything that decides a BER sweep's numbers."""

from typing import Literal, get_args

from pydantic import Field, model_validator

from gr_afdm.evaluation.settings import Point, needs_emulator
from gr_afdm.receiver.link_slots import FEWEST_FRAMES
from gr_afdm.settings.profile import Profile, load_profile
from gr_afdm.settings.scene import Decibels, Scene
from gr_afdm.settings.tables import Count, Table, Version, validate

# A waveform, and whether its equaliser knows the channel or measures it. "afdm-ep" measures it, and
# goes on to the stronger detector.
Usual = Literal["afdm", "afdm-measured", "afdm-ep", "ofdm", "ofdm-measured"]
Method = Literal[Usual, "ocdm", "ocdm-measured", "otfs", "otfs-measured"]
USUAL_METHODS = get_args(Usual)


def bare_link(profile: Profile | None) -> Profile:
    """Return a profile's waveform and frame, on one clock. The default is the paper's waveform."""
    profile = profile or load_profile("paper").changed(tx={"elements": 2})
    tables = profile.model_dump(exclude_unset=True)
    bare = {
        "waveform": tables["waveform"],
        "tx": {"elements": profile.tx.elements},
        "rx": {"elements": 2},
        "processing": {
            "frames_per_estimate": FEWEST_FRAMES,
            "max_doppler_hz": profile.processing.max_doppler_hz,
        },
        "link": tables.get("link") or {},
    }
    return validate(Profile, bare, "profile")


class BerSettings(Table):
    version: Version = 1
    study: Literal["ber"]
    profile: Profile
    scene: Scene | None = None  # whose paths are used in place of random ones
    methods: tuple[Method, ...] = Field(min_length=1)
    snr_db: tuple[Decibels, ...] = Field(min_length=1)
    trials: Count = Field(ge=1, le=1_000_000)
    seed: Count = Field(ge=0)

    @model_validator(mode="after")
    def _plain(self) -> "BerSettings":
        if self.profile.free_running or not self.profile.link:
            raise ValueError("needs a profile with [link] and a shared clock")
        if (scene := self.scene) and (
            needs_emulator(self.profile, scene)
            or len(scene.names()) > len(scene.path)
            or scene.vehicle
            or not scene.path
        ):
            raise ValueError("takes a scene of [[path]] tables alone, as its channel must be known")
        return self

    @property
    def points(self) -> list[Point]:
        return [Point(snr, None) for snr in self.snr_db]

    def dump(self) -> str:
        return self.model_dump_json(exclude_unset=True, indent=2) + "\n"
