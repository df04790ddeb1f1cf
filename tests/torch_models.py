"""PyTorch modules for the tests of the PyTorch and ONNX importers."""

import copy
import warnings

import numpy as np
import torch
from torch import nn

ROWS = np.random.default_rng(0).normal(0, 4, size=(50, 4))


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, rows):
        return self.function(rows)


class Skips(nn.Module):
    """Attributes out of order, one unused and one used twice, and connections that cross."""

    def __init__(self):
        super().__init__()
        self.last, self.unused = nn.Linear(5, 5), nn.Linear(9, 9)
        self.twice, self.shortcut = nn.Linear(5, 5), nn.Linear(5, 5, bias=False)

    def forward(self, rows):
        first = torch.relu(self.twice(rows))
        second = self.twice(first)
        second += self.shortcut(rows)
        return self.last(second.relu()) - first


def trained(middle, outputs=3):
    """`middle` between two dense layers, in evaluation mode, with no array at its default."""
    module = nn.Sequential(nn.Linear(4, 5), copy.deepcopy(middle), nn.Linear(5, outputs))
    generator = torch.Generator().manual_seed(0)
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            tensor.uniform_(0.5 if name.endswith("var") else -1, 1, generator=generator)
    return module.eval()


def output_of(module, rows):
    return copy.deepcopy(module).double()(torch.tensor(rows)).detach().numpy()


def export(module, path, rows=ROWS, **options):
    dtype = next(module.parameters()).dtype
    options = {"dynamic_axes": {"rows": {0: "n"}}, "do_constant_folding": False} | options
    with warnings.catch_warnings(action="ignore"):
        example = (torch.tensor(rows, dtype=dtype),)
        torch.onnx.export(module, example, path, input_names=["rows"], dynamo=False, **options)
    return path
