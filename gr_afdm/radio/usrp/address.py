"""UHD's device arguments: which USRP, on which clock, and with how large buffers."""

import math
import re

from gr_afdm.errors import AfdmError
from gr_afdm.settings.devices import DEVICES, Port

BUFFER_S = 0.25  # the pause of the host that the buffers should cover
WIRE_BYTES = 4  # a sample in sc16
USB_FRAME_BYTES = 8176  # B200_USB_DATA_DEFAULT_FRAME_SIZE. UHD's default is 16 of them
# Linux lets all USB transfers together hold 16 MB (usbfs_memory_mb). This is 7.3 MB each way.
MOST_USB_FRAMES = 896
LEAST_SOCKET_BYTES = 25_000_000  # UHD's own choice on 10 GbE: 20 ms of the link


def socket_bytes(rate_hz: float) -> int:
    """Return the receive buffer of each channel's socket."""
    return max(round(BUFFER_S * rate_hz * WIRE_BYTES), LEAST_SOCKET_BYTES)


def device_arguments(address: str, port: Port, rate_hz: float, channels: int) -> str:
    """Return UHD's arguments for one particular device. With none named, UHD would pick any."""
    address, device = address.strip(), DEVICES[port.device]
    if re.fullmatch(r"\d+(\.\d+){3}", address):
        address = f"addr={address}"
    if not re.search(r"(^|,)\s*(addr|mgmt_addr|serial|name|resource)\d*=[^,\s]", address):
        raise AfdmError(
            f"the address {address!r} names no USRP. Give addr=IP or serial=NUMBER; there is no "
            "default and no discovery."
        )
    more = {"type": device.uhd_type, "master_clock_rate": port.clock_hz(rate_hz)}
    if device.rfnoc:
        more["recv_buff_size"] = socket_bytes(rate_hz)
    else:
        frames = math.ceil(BUFFER_S * rate_hz * channels * WIRE_BYTES / USB_FRAME_BYTES)
        more |= dict.fromkeys(("num_recv_frames", "num_send_frames"), min(frames, MOST_USB_FRAMES))
    return ",".join([address, *(f"{k}={v}" for k, v in more.items() if f"{k}=" not in address)])
