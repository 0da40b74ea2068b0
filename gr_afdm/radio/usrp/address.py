"""UHD's device arguments: which USRP, on which clock, and with how large buffers."""

import math
import re
from pathlib import Path

from gr_afdm.errors import AfdmError
from gr_afdm.settings.devices import DEVICES, End, Port

BUFFER_S = 0.25  # the pause of the host that the buffers should cover
WIRE_BYTES = 4  # a sample in sc16
USB_FRAME_BYTES = 8176  # B200_USB_DATA_DEFAULT_FRAME_SIZE. UHD's default is 16 of them
USBFS = Path("/sys/module/usbcore/parameters/usbfs_memory_mb")  # for all USB transfers together
USUAL_USBFS_MB, SPARE_USBFS_MB = 16, 2  # Linux's default, and what is left to other transfers
LEAST_SOCKET_BYTES = 25_000_000  # UHD's own choice on 10 GbE: 20 ms of the link


def socket_bytes(rate_hz: float) -> int:
    """Return the receive buffer of each channel's socket."""
    return max(round(BUFFER_S * rate_hz * WIRE_BYTES), LEAST_SOCKET_BYTES)


def usbfs_mb(file: Path = USBFS) -> float:
    """Return Linux's limit on the memory of USB transfers. Zero there stands for none."""
    return (int(file.read_text()) or math.inf) if file.exists() else USUAL_USBFS_MB


def usb_frames(rate_hz: float, channels: int, limit_mb: float) -> int:
    """Return the frames of one direction. A run has two, on one B210 or on one each."""
    wanted = BUFFER_S * rate_hz * channels * WIRE_BYTES
    return max(int(min(wanted, (limit_mb - SPARE_USBFS_MB) * 2**19) / USB_FRAME_BYTES), 16)


def device_arguments(address: str, port: Port, rate_hz: float, channels: dict[End, int]) -> str:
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
        keys = {"tx": "num_send_frames", "rx": "num_recv_frames"}
        more |= {keys[end]: usb_frames(rate_hz, n, usbfs_mb()) for end, n in channels.items()}
    return ",".join([address, *(f"{k}={v}" for k, v in more.items() if f"{k}=" not in address)])
