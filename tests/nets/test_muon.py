import torch

from stc.nets.muon import Muon, orthogonalised


def test_orthogonalising_keeps_the_singular_vectors_and_evens_their_values():
    torch.manual_seed(0)
    u, _, v = torch.linalg.svd(torch.randn(8, 40), full_matrices=False)
    core = u.T @ orthogonalised(u @ torch.diag(torch.logspace(0, 2, 8)) @ v) @ v.T
    assert torch.allclose(core, torch.eye(8), atol=0.35)
    assert torch.allclose(core, core.diag().diag(), atol=1e-3)


def test_vectors_take_the_steps_of_adamw():
    ours, theirs = (torch.nn.Parameter(torch.arange(5.0)) for _ in range(2))
    muon = Muon([ours], 0.1, 0.05, torch.float32)
    adamw = torch.optim.AdamW([theirs], 0.1, (0.9, 0.99), weight_decay=0.05)
    for weight, optimiser in ((ours, muon), (theirs, adamw)):
        for _ in range(10):
            optimiser.zero_grad()
            weight.sin().sum().backward()
            optimiser.step()
    assert torch.allclose(ours, theirs, atol=1e-5)


def test_a_convolution_learns_another():
    torch.manual_seed(0)
    teacher, pupil = (torch.nn.Conv2d(6, 8, 3) for _ in range(2))
    x, optimiser = torch.randn(4, 6, 12, 12), Muon(pupil.parameters(), 0.005, 0, torch.float32)
    for _ in range(200):
        optimiser.zero_grad()
        (pupil(x) - teacher(x).detach()).square().mean().backward()
        optimiser.step()
    assert torch.allclose(pupil.weight, teacher.weight, atol=0.02)


def test_the_faded_momentum_of_a_dead_channel_becomes_0():
    matrix = torch.randn(8, 20, generator=torch.Generator().manual_seed(0))
    matrix[3] *= 1e-39
    assert not orthogonalised(matrix)[3].any() and orthogonalised(matrix)[2].any()
