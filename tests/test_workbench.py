"""What a notebook does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL, THREE, assert_finds
from matplotlib.figure import Figure

import gr_afdm
from gr_afdm import AfdmError, Target

NOTEBOOK = Path(__file__).parent.parent / "examples" / "workbench.ipynb"
WITHOUT_GNU_RADIO = "import sys; sys.modules['gnuradio'] = sys.modules['pmt'] = None\n"


def test_the_notebook_and_the_command_run_without_gnu_radio(tmp_path):
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    code += "\nassert sorted(round(t.aoa_deg) for t in from_file[-1].targets) == [-30, 20]"
    code += "\nfrom gr_afdm.cli.main import main; sys.argv[1:] = ['simulate']; main()"
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_GNU_RADIO + code], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert done.stdout.count(b"found") == 3


def test_simulate_yields_reports_with_their_truth():
    first, second = gr_afdm.simulate(SMALL, THREE, reports=2)
    assert second.time_s == pytest.approx(SMALL.interval_s)
    assert_finds(first.targets, [echo._asdict() for echo in first.truth])
    assert [echo.aoa_deg for echo in first.truth] == [20, -35, 50]


def test_an_estimator_may_be_an_object():
    class Counter:
        shapes = ()

        def estimate(self, tensor, clutter=None):
            self.shapes += (tensor.shape,)
            return [Target(aoa_deg=7.0, range_m=None, aod_deg=None, delay_s=0.0, doppler_hz=0.0)]

    (report,) = gr_afdm.simulate(SMALL, THREE, method=(counter := Counter()))
    assert (counter.shapes, report.targets[0].aoa_deg) == (((16, 256, 4),), 7)
    with pytest.raises(AfdmError, match="a method is a name"):
        gr_afdm.simulate(SMALL, THREE, method=3)


def test_the_daft_of_what_is_sent_is_the_pilot():
    plain = SMALL.changed(waveform={"oversampling": 1})
    wave, n = plain.waveform, np.arange(256)
    sent = gr_afdm.transmit(plain, 2)
    assert sent.shape == (4, 2 * 4 * wave.slot)
    symbol = sent[1, wave.slot + wave.prefix :][:256]
    pilot = gr_afdm.daft(symbol, wave.c1, wave.c2)
    assert np.allclose(pilot, np.exp(-1j * np.pi * n**2 / 256), atol=1e-4)
    assert np.allclose(gr_afdm.idaft(list(pilot), wave.c1, wave.c2), symbol, atol=1e-4)


def test_plots_go_into_the_users_own_figure():
    left, right = (figure := Figure()).subfigures(1, 2)
    reports = gr_afdm.simulate(SMALL, THREE)
    assert gr_afdm.plot(reports, figure=left) is left
    gr_afdm.plot(gr_afdm.papr(trials=10), figure=right)
    assert {"Plan", "Delay and Doppler"} <= {axes.get_title() for axes in left.axes}
    assert [axes.get_xlabel() for axes in figure.axes][-1] == "PAPR (dB)"
    with pytest.raises(AfdmError, match="have all been read"):
        gr_afdm.plot(reports)


def test_tables_show_values_and_keep_a_users_text_as_text():
    (report,) = gr_afdm.simulate(SMALL, THREE)
    assert report._repr_html_().count("<tr>") == 2 * (1 + 3)
    shown = THREE.changed(description="<b>bold")._repr_html_()
    assert "<td>path[2].aoa_deg</td><td>-35</td>" in shown
    assert "&lt;b&gt;bold" in shown
