"""Subclasses of `Stop`."""

import itertools

import dense
import numpy as np
import pytest
import torch
from manual import own_parts
from problems import SHAPE, flat, rand
from torch.testing import assert_close

import torch_admm as ta

BLUR, TV, PAPER = ta.Blur(rand(3, 2) / 3), ta.TotalVariation(), {"rho1": 30, "rho2": 4}


def dense_steps(b):
    matrices = dense.matrices(BLUR, TV, SHAPE[1:])
    return dense.steps(*matrices, flat(b), dense.GROUPS["tv"], TV.nu, *PAPER.values())


@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_manuals_rule_stops_where_the_dense_method_has_little_energy(backend, checkpoint):
    b, sigmas = BLUR(rand(*SHAPE)).requires_grad_(checkpoint), [0.01, 0.04]
    how = {"stop": own_parts().LowEnergy(1.2), "backend": backend, "checkpoint": checkpoint}
    solution = ta.ADMM(BLUR, **PAPER, **how).solve(b, sigma=torch.tensor(sigmas))
    for row, sigma in enumerate(sigmas):
        k, x = next(
            (k, x)
            for k, (x, r, s, dy) in enumerate(dense_steps(b[row]), start=1)
            if 30 * r @ r + 4 * (s @ s + dy @ dy) <= 30 * (1.2 * sigma) ** 2 * x.size
        )
        assert solution.iterations[row] == k > 3
        np.testing.assert_allclose(flat(solution.x[row]), x, atol=1e-9)


@pytest.mark.parametrize("kind", [ta.Stop, ta.Discrepancy, ta.GCV])
def test_a_rule_is_told_the_true_residuals_whatever_it_derives_from(kind, backend):
    told = []

    class Listening(kind):
        def reached(self, now):
            told.append([float(value[1]) for value in (now.misfit, now.r, now.s, now.dy)])
            return torch.full((2,), now.k == 3)

    b = rand(*SHAPE)
    ta.ADMM(BLUR, **PAPER, stop=Listening(), backend=backend)(b, sigma=0.1)
    true = [
        [r @ r, r @ r, s @ s, dy @ dy] for _, r, s, dy in itertools.islice(dense_steps(b[1]), 3)
    ]
    np.testing.assert_allclose(told, true)


def test_a_rule_that_is_never_met_gives_its_advice():
    layer = ta.ADMM(BLUR, stop=own_parts().LowEnergy(max_iter=3))
    with pytest.warns(ta.ConvergenceWarning, match="max_iter=3 of LowEnergy; raise tau"):
        assert not layer.solve(rand(*SHAPE), sigma=0.1).converged.any()


def test_a_rule_that_watches_nothing_is_as_good_as_fixed():
    class Four(ta.Stop):
        max_iter, watches = 4, "nothing"

        def reached(self, now):
            return now.norm > 0

    own, ours = (ta.ADMM(BLUR, stop=stop, learn_rho=True) for stop in (Four(), ta.Fixed(4)))
    assert own.log_rho.shape == (4, 2)
    compiled = torch.compile(own, fullgraph=True, backend="eager")
    assert_close(compiled(rand(*SHAPE), sigma=0.1), ours(rand(*SHAPE), sigma=0.1))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (
            {"reached": lambda self, now: True},
            r"stop.reached must return .* shape \(2,\), got True",
        ),
        ({"reached": lambda self, now: now.s}, r"must return a torch.bool .* got torch.float64"),
        ({"goal": lambda self, plan: 0.1}, r"stop.goal must return a tensor of shape \(2,\)"),
        ({"watches": "x"}, "stop.watches must be one of"),
        ({"max_iter": 0}, "stop.max_iter must be at least 1"),
    ],
)
def test_what_a_rule_gets_wrong_is_named(members, message):
    rule = type("Wrong", (ta.Stop,), {"reached": lambda self, now: now.s > 0, **members})()
    with pytest.raises((TypeError, ValueError), match=message):
        ta.ADMM(BLUR, stop=rule)(rand(*SHAPE), sigma=0.1)
