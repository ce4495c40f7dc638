"""Uses each crop several times, as a GPU learns from crops far faster than the cores can cut them."""

import torch

KEPT_BATCHES = 100  # of fresh crops; so many that a batch seldom holds one twice


class Replay:
    """The latest crops, on the device that learns from them (data echoing, Choi et al. 2019)."""

    def __init__(self) -> None:
        self._kept, self._count = torch.zeros(0), 0

    def batch(self, fresh: torch.Tensor, size: int) -> torch.Tensor:
        """Adds (crops, channels, side, side), and draws `size` of all that are kept, flipped at random."""
        if not self._count:
            self._kept = fresh.new_zeros((KEPT_BATCHES * len(fresh), *fresh.shape[1:]), dtype=torch.half)
        rows = (self._count + torch.arange(len(fresh), device=fresh.device)) % len(self._kept)
        self._kept[rows], self._count = fresh.half(), self._count + len(fresh)
        drawn = self._kept[torch.randint(min(self._count, len(self._kept)), (size,), device=fresh.device)]
        upright, level, diagonal = torch.randint(2, (3,)).tolist()
        drawn = drawn.flip([axis for axis, is_flipped in ((-2, upright), (-1, level)) if is_flipped])
        return (drawn.mT if diagonal else drawn).float()
