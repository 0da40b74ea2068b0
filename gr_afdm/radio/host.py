"""What a real radio needs of this computer. Only files are read: no device is opened or sought."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from gr_afdm.radio.usrp.address import LEAST_SOCKET_BYTES

CURRENT_UHD = (4, 5)  # the first that speaks MPM 5 (MPM_COMPAT_NUM in mpmd_impl.cpp)
B210_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")  # loaded at each start; others keep theirs
JUMBO_MTU = 8000  # UHD's frames on 10 GbE are about so long
UDEV = (  # the device, what its rule holds, and where to get that
    ("B210", "2500", "apt install uhd-host"),
    ("Pluto", "b673", "install Analog Devices' 53-adi-plutosdr-usb.rules, or use ip:HOST"),
)


class Check(NamedTuple):
    part: str
    found: str
    note: str  # what it is for and, if it falls short, the remedy


def _uhd_version(uhd: Any) -> str:
    """Return libuhd's own, which Python's module tells only in later versions."""
    text = ctypes.create_string_buffer(128)
    ctypes.CDLL(uhd.libpyuhd.__file__).uhd_get_version_string(text, ctypes.c_size_t(len(text)))
    return text.value.decode()


def _lacks_image(uhd: Any, name: str) -> bool:
    with suppress(RuntimeError, OSError):
        return not uhd.find_image_path(name, "")
    return True


def drivers() -> Iterator[Check]:
    try:
        import uhd
    except Exception:  # a missing shared library raises all kinds
        yield Check("UHD", "missing", "USRPs: apt install python3-uhd uhd-host")
    else:
        version = _uhd_version(uhd)
        is_old = tuple(map(int, re.findall(r"\d+", version)[:2])) < CURRENT_UHD
        more = "; too old for a current N310 or X410: use environment.yml (docs/install.md)"
        yield Check("UHD", version, "USRPs" + more * is_old)
        if any(_lacks_image(uhd, name) for name in B210_IMAGES):
            yield Check("UHD images", "missing", "B210: sudo uhd_images_downloader -t b2xx")
        else:
            yield Check("UHD images", "found", "B210")
    try:
        import iio
    except Exception:
        yield Check("libiio", "missing", "Pluto: apt install libiio0; pip install pylibiio==0.25")
    else:
        yield Check("libiio", "{}.{}".format(*iio.version), "Pluto")


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace").strip()
    return ""


def _number(file: Path) -> int:
    text = _text(file)
    return int(text) if text.isdigit() else 0


def system(socket_bytes: int = LEAST_SOCKET_BYTES, root: Path = Path("/")) -> Iterator[Check]:
    """Yield Linux's settings. A channel's socket will ask for `socket_bytes`."""
    folders = (root / base / "udev/rules.d" for base in ("etc", "lib", "usr/lib"))
    rules = "\n".join(_text(file) for folder in folders for file in folder.glob("*.rules"))
    for device, number, remedy in UDEV:
        if re.search(rf'^[^#\n]*=="{number}"', rules, re.MULTILINE):
            yield Check(f"udev rule, {device}", "found", "USB without root")
        else:
            yield Check(f"udev rule, {device}", "missing", f"USB without root: {remedy}")
    for name, least in (("rmem_max", socket_bytes), ("wmem_max", LEAST_SOCKET_BYTES)):
        most = _number(root / "proc/sys/net/core" / name)
        remedy = f": sudo sysctl -w net.core.{name}={least}" * (most < least)
        yield Check(f"socket {name}", f"{most / 1e6:.3g} MB", f"networked USRPs{remedy}")
    fast = [link for link in root.glob("sys/class/net/*") if _number(link / "speed") >= 10_000]
    for link in sorted(fast):
        mtu = _number(link / "mtu")
        remedy = f": sudo ip link set {link.name} mtu 9000" * (mtu < JUMBO_MTU)
        yield Check(f"MTU of {link.name}", str(mtu), f"USRPs on 10 GbE{remedy}")
    if not fast:
        yield Check("MTU", "no 10 GbE link", "USRPs on 10 GbE: bring one up, with an MTU of 9000")
