"""`torch-admm compile`."""

import pytest
from processes import python

from torch_admm._kernels import health

AFTERWARDS = """
import numpy as np, torch, torch_admm as ta
from skimage import data
from torch_admm._kernels import waiting
torch.set_num_threads(2)
psf, photo = ta.psf.motion(9, 30), data.astronaut()[:200, :231] / 255
for options in ({}, {"prior": "tv"}, {"prior": "emission"}, {"model": ta.pretrained("photo")}):
    ta.deconvolve(photo, psf, channel_axis=-1, **options)
layer = ta.ADMM(ta.Blur(psf), ta.Framelet("haar"), stop=ta.Fixed(3), bounds=(0, 1), learn_rho=True)
layer(torch.rand(2, 3, 128, 128, dtype=torch.float64)).sum().backward()
print(waiting._missed, waiting._announced, waiting._done)
"""


@pytest.mark.slow
def test_afterwards_no_usual_job_waits_for_a_kernel(command):
    # In float64, whose threaded kernels other tests need too.
    status, printed, _ = command("compile --dtype float64")
    assert (status, "kernels ready" in printed) == (0, True)
    assert python(AFTERWARDS, OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2") == "False False 0.0"


@pytest.mark.parametrize("advice", ["extra [fast]", "set NUMBA_CACHE_DIR"])
def test_it_fails_where_it_cannot_work(advice, command, monkeypatch):
    if "fast" in advice:
        monkeypatch.setattr(health, "fault", lambda: "install it with its extra [fast]")
    else:
        monkeypatch.setattr("torch_admm._cli.compile.is_writable", lambda _: False)
    status, _, errors = command("compile")
    assert (status, advice in errors) == (1, True)
