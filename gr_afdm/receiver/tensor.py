"""The observation tensor.

Its axes are (Nr, M, Nt), as in the paper, after a frame axis if there are several frames. In
memory it lies as it arrived, [frame, tx, rx, M]; the two functions here only make views.
"""

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.settings.profile import Profile


def as_tensor(symbols: Array) -> Array:
    """Return demodulated symbols [frame, tx, rx, M] as a tensor, stacked as in Eq. (8)."""
    tensor = symbols.transpose(0, 2, 3, 1)
    return tensor[0] if len(tensor) == 1 else tensor


def as_symbols(tensor: Array) -> Array:
    """Return a tensor as [frame, tx, rx, M]."""
    return (tensor[None] if tensor.ndim == 3 else tensor).transpose(0, 3, 1, 2)


def symbols_shape(profile: Profile) -> tuple[int, int, int, int]:
    """Return the shape of one interval's symbols, for the whole receive array."""
    return (
        profile.tensor_frames,
        profile.tx.elements,
        profile.rx.elements,
        profile.waveform.subcarriers,
    )


def checked_symbols(tensor: Array, profile: Profile) -> Array:
    """Return `as_symbols` of a caller's tensor, refusing one that is not the profile's."""
    tensor = np.asarray(tensor)
    frames, tx, rx, size = symbols_shape(profile)
    expected = (frames, rx, size, tx)
    if tensor.shape not in (expected, expected[frames == 1 :]):
        raise AfdmError(
            f"the tensor has shape {tensor.shape}, but the profile's is {expected[frames == 1 :]}: "
            "frames if there are several, then rx elements, subcarriers, tx elements."
        )
    return as_symbols(tensor)
