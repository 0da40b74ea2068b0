import threading

import pytest

from gr_afdm.system import background
from gr_afdm.system.background import WORTH_A_THREAD, in_halves


@pytest.mark.parametrize("cores", [1, 2])
def test_the_halves_are_the_same_on_any_machine_and_no_thread_stays(monkeypatch, cores):
    monkeypatch.setattr(background, "_cores", lambda: cores)
    monkeypatch.setattr(background, "_second_core_is_free", True)
    before = threading.active_count()
    done = in_halves(lambda part: (range(7)[part], threading.get_ident()), 7, WORTH_A_THREAD)
    parts, threads = zip(*done, strict=True)
    assert parts == (range(3), range(3, 7))
    assert len(set(threads)) == cores
    assert threading.active_count() <= before


def test_a_small_job_is_done_whole():
    assert in_halves(lambda part: part, 7, WORTH_A_THREAD / 2) == [slice(0, 7)]


def test_an_error_in_the_second_half_comes_out():
    with pytest.raises(ZeroDivisionError):
        in_halves(lambda part: 1 / (part.start - 1), 2, WORTH_A_THREAD)
