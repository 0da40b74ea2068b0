import threading

import pytest

from gr_afdm.system import background
from gr_afdm.system.background import PART_OPERATIONS, shared


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(background, "cores", lambda: 2)
    monkeypatch.setattr(background, "_second_core_is_free", True)


@pytest.mark.parametrize("cores", [1, 2])
def test_the_parts_are_the_same_on_any_machine(two_cores, monkeypatch, cores):
    monkeypatch.setattr(background, "cores", lambda: cores)
    done, meeting = {}, threading.Barrier(cores, timeout=60)

    def job(part):
        meeting.wait()
        done[range(9)[part]] = threading.get_ident()

    shared(job, 9, 4 * PART_OPERATIONS)
    assert set(done) == {range(2), range(2, 4), range(4, 6), range(6, 9)}
    assert len(set(done.values())) == cores


def test_a_small_job_is_done_whole():
    shared((done := []).append, 7, PART_OPERATIONS)
    assert done == [slice(0, 7)]


def test_an_error_in_the_second_thread_comes_out(two_cores):
    meeting, caller = threading.Barrier(2, timeout=60), threading.get_ident()

    def job(_):
        meeting.wait()
        return 1 / (threading.get_ident() == caller)

    with pytest.raises(ZeroDivisionError):
        shared(job, 2, 2 * PART_OPERATIONS)
