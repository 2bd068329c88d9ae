"""JMFNet at the paper's preset in PyTorch, for linear modes and complete data: the speed peer.

The mode network is one fused `nn.GRU` call over the whole recording, the modes are a batch, and
only the active network has gradients.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def tensor(array: Any) -> Tensor:
    return torch.tensor(np.asarray(array, np.float32))


def linear(weights: dict[str, Any]) -> nn.Linear:
    layer = nn.Linear(*weights["kernel"].shape)
    layer.load_state_dict({"weight": tensor(weights["kernel"]).T, "bias": tensor(weights["bias"])})
    return layer


def gru_weights(cell: dict[str, Any], suffix: str = "") -> dict[str, Tensor]:
    state = {}
    for ours, theirs in (("input", "ih"), ("hidden", "hh")):
        state[f"weight_{theirs}{suffix}"] = tensor(cell[ours]["kernel"]).T
        state[f"bias_{theirs}{suffix}"] = tensor(cell[ours]["bias"])
    return state


class TorchJMFNet(nn.Module):
    def __init__(self, net: Any) -> None:
        """Copy the weights and scales of one of our filters."""
        super().__init__()
        mode, gain = net.params["mode"], net.params["gain"]["network"]
        gru = nn.GRU(*net.mode_sizes[:2], num_layers=2)
        gru.load_state_dict(gru_weights(mode["gru0"], "_l0") | gru_weights(mode["gru1"], "_l1"))
        cell = nn.GRUCell(*net.gain_sizes)
        cell.load_state_dict(gru_weights(gain["gru0"]))
        self.mode = nn.ModuleList([linear(mode["embed"]), gru, linear(mode["output"])])
        self.gain = nn.ModuleList([linear(gain["embed"]), cell, linear(gain["output"])])
        self.F = tensor([m.f.A.T for m in net.model.modes])
        self.H = tensor([m.h.A.T for m in net.model.modes])
        self.scales = {name: tensor(value) for name, value in vars(net.scales).items()}
        # The gain in scaled units, so that the loop has the fewest operations.
        self.unit = self.scales["innovation"][:, None]
        steady = tensor(net.gain.steady) * self.unit
        self.steady = (steady / self.scales["error"][:, None])[:, None]

    def forward(self, ys: Tensor, x: Tensor) -> Tensor:
        """ys is [time, batch, obs] and x is [batch, state]."""
        scales, modes, batch = self.scales, len(self.F), len(x)
        embed, gru, output = self.mode
        standard = (ys - scales["observation_mean"]) / scales["observation_spread"]
        probs = output(gru(embed(standard).relu())[0]).softmax(-1).transpose(1, 2)[..., None]
        changes = ys.diff(dim=0, prepend=ys[:1]) / scales["observation_change"]

        one_hot = torch.eye(modes)[:, None].expand(-1, batch, -1)
        hidden, estimates = torch.zeros(modes * batch, self.gain[1].hidden_size), []
        correction = torch.zeros(modes, batch, x.shape[-1])
        for row in zip(ys, changes[:, None].expand(-1, modes, -1, -1), probs):
            x, hidden, correction = self.step(x, hidden, correction, one_hot, *row)
            estimates.append(x)
        return torch.stack(estimates)

    def step(
        self,
        x: Tensor,
        hidden: Tensor,
        correction: Tensor,
        one_hot: Tensor,
        y: Tensor,
        change: Tensor,
        weights: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        (embed, cell, output), priors = self.gain, x @ self.F
        innovation = (y - torch.bmm(priors, self.H)) / self.unit
        features = torch.cat([change, innovation, correction, one_hot], -1).flatten(0, 1)
        hidden = cell(embed(features).relu(), hidden)
        K = self.steady + output(hidden).view(*priors.shape, -1)
        correction = (K * innovation[:, :, None]).sum(-1)
        x = (weights * torch.addcmul(priors, correction, self.scales["error"])).sum(0)
        return x, hidden, correction


class TorchALS:
    def __init__(self, net: TorchJMFNet, learning_rate: float, clip_norm: float) -> None:
        self.net, self.clip_norm = net, clip_norm
        self.phases = [
            (part, torch.optim.Adam(part.parameters(), learning_rate, fused=True))
            for part in (net.mode, net.gain)
        ]

    def epoch(self, ys: Tensor, xs: Tensor, x0: Tensor, batch_size: int) -> None:
        for part, adam in self.phases:
            self.net.requires_grad_(False)
            part.requires_grad_(True)
            for batch in torch.randperm(len(x0)).split(batch_size):
                error = (self.net(ys[:, batch], x0[batch]) - xs[:, batch]) / self.net.scales[
                    "error"
                ]
                adam.zero_grad()
                error.square().mean().backward()
                nn.utils.clip_grad_norm_(part.parameters(), self.clip_norm)
                adam.step()
