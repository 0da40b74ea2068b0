"""Why the synchroniser finds no lock: each channel is searched on its own, and mirrored."""

from collections.abc import Iterator

import numpy as np

from gr_afdm.dsp.arrays import Array, wrap
from gr_afdm.integrity.monitor import Finding
from gr_afdm.integrity.period import wrong_rate
from gr_afdm.integrity.remedies import iq_swapped, out_of_step, undo
from gr_afdm.receiver.acquisition import Acquisition
from gr_afdm.settings.profile import Profile

MOST_CHANNELS = 16  # that are searched: a limit of cost


def no_lock(profile: Profile, samples: Array) -> Iterator[Finding]:
    """Yield what unbroken [sample, channel] show to be in the way of a lock."""
    if finding := wrong_rate(profile, samples):
        yield finding
        return
    search, count = Acquisition(profile), samples.shape[1]
    if len(samples) < search.needed:
        return
    channels = range(0, count, -(-count // MOST_CHANNELS))
    found = {c: search(samples[:, [c]]) for c in channels}
    mirrored = [c for c in channels if not found[c] and search(samples[:, [c]].conj())]
    starts = {c: lock.position for c, lock in found.items() if lock}
    if mirrored:
        yield iq_swapped(profile, mirrored if starts else list(range(count)))
    elif starts:
        places, frame = np.array(list(starts.values())), profile.frame_samples
        apart = wrap(places - places[:, None], frame)
        together = np.abs(apart) < profile.waveform.oversampling
        most = together.sum(axis=1).argmax()
        if others := [c for c, same in zip(starts, together[most], strict=True) if not same]:
            late = np.rint(apart[most]).astype(int) * ~together[most]
            finding = out_of_step(others, f", by {np.abs(late).max()} samples of a frame")
            offer = f" If it was so from the start: {undo(profile, 'late_samples', late.tolist())}"
            yield finding._replace(message=finding.message + offer * (len(starts) == count))
