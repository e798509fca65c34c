"""Products with large constant links, whose backward passes copy none of them."""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.model.metrics import exact_product


class _TimesConstant(torch.autograd.Function):
    """`left @ right`. torch's own backward pass would copy `right`, which is large, to conjugate it."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        context.right = right
        return exact_product(left, right)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return exact_product(gradient.conj(), context.right.mT).conj(), None


class _ByElements(torch.autograd.Function):
    """`ris_user @ diag(reflection) @ bs_ris` for constant links, with one large array made in each direction."""

    @staticmethod
    def forward(context: Any, reflection: Tensor, ris_user: Tensor, bs_ris: Tensor) -> Tensor:
        context.links = ris_user, bs_ris
        return exact_product(ris_user * reflection[..., None, :], bs_ris)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        ris_user, bs_ris = context.links
        by_path = exact_product(gradient.conj(), bs_ris.mT).mul_(ris_user)
        return by_path.flatten(1, 2).sum(1, keepdim=True).conj(), None, None


times_constant, by_elements = _TimesConstant.apply, _ByElements.apply
