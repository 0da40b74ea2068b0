"""Soft-decision Viterbi decoding, by GNU Radio's `fec`. No flowgraph is needed."""

import ctypes
from typing import Any

import numpy as np

from gr_afdm.dsp.arrays import Array
from gr_afdm.errors import AfdmError
from gr_afdm.link.coding import GENERATORS, Code
from gr_afdm.settings.link import TAIL_BITS

ERASED = 128  # the decoder takes bytes, from 0 for a sure zero to 255 for a sure one
# Its steps for a soft bit of 1. The decoder drops the lowest bits, and loses 0.3 dB at half this.
STEPS = 64

_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class NoDecoder(AfdmError):
    """GNU Radio is missing."""


def _pointer(values: Array) -> Any:
    """Return contiguous values as the decoder's binding takes them."""
    return _capsule(values.ctypes.data, None, None)


class Viterbi:
    def __init__(self, code: Code) -> None:
        try:
            from gnuradio import fec
        except ImportError:
            raise NoDecoder(
                "decoding data needs GNU Radio, for its Viterbi decoder, and that does not import "
                "here. Use scripts/run from a clone, or see docs/install.md."
            ) from None
        self._code = code
        self._decoder = fec.cc_decoder.make(
            code.packet_bits, TAIL_BITS + 1, 2, list(GENERATORS), 0, -1, fec.CC_TERMINATED, False
        )

    def __call__(self, soft: Array) -> Array:
        """Return the bytes [packet, byte] of soft bits [packet, bit], which are about ±1."""
        code = self._code
        levels = np.full((len(soft), code.frame_bits + 1), ERASED, np.uint8)
        scaled = soft * STEPS
        scaled += ERASED
        levels[:, :-1] = scaled.clip(0, 255, out=scaled)
        coded = levels.take(code.places, axis=1)
        bits = np.empty((len(soft), code.packet_bits), np.uint8)
        for source, out in zip(coded, bits, strict=True):
            self._decoder.generic_work(_pointer(source), _pointer(out))
        return np.packbits(bits, axis=1)
