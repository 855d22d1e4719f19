"""Which GPU and which backend a rank takes. The GPUs are mocks."""

import pytest
import torch

from torch_admm._training import distributed


@pytest.mark.parametrize(
    ("name", "ranks", "index", "backend"),
    [
        ("auto", 2, 1, "nccl"),
        ("auto", 3, 0, "gloo"),
        ("cuda", 4, 1, "gloo"),
        ("cuda:0", 2, 0, "gloo"),
    ],
)
def test_the_last_rank_on_two_gpus(name, ranks, index, backend, monkeypatch):
    taken = []
    for variable in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(variable, str(ranks))
    monkeypatch.setenv("LOCAL_RANK", str(ranks - 1))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", taken.append)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.ones(1))
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda b, **_: taken.append(b))
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    with distributed.process_group(name) as place:
        assert taken == [place.device, backend] == [torch.device("cuda", index), backend]
