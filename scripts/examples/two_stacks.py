"""A link with a stack at each end: four streams, and no digital processing at either."""

import torch

import sfim_torch as sfim

DISTANCE = 30.0  # wavelengths between the two outer layers
SNR_DB = 30.0  # the total transmit power over the noise at one antenna


class Link(torch.nn.Module):
    def __init__(self, architecture: str) -> None:
        super().__init__()
        geometry = sfim.Geometry.regular(layers=2, nx=12, nz=12, thickness=5, antenna_grid=(2, 2))
        self.sender, self.receiver = (sfim.Stack(geometry, architecture) for _ in range(2))
        self.across = sfim.Hop(geometry.atom_points(), geometry.atom_points(DISTANCE), geometry.atom_area)

    def forward(self) -> torch.Tensor:
        """[1, 4, 4]: from each sending antenna (columns) to each receiving one."""
        antennas = torch.eye(4, dtype=torch.complex64)[None]
        sent = self.sender.waves(antennas)[-1]
        # By reciprocity, an antenna picks up from each atom what it would send to it. The receiver faces −y.
        pickup = self.receiver.waves(antennas)[-1]
        arriving = self.across(sent.field, sent.offset, None if pickup.offset is None else -pickup.offset)
        return pickup.field @ arriving.mT


def main(steps: int = 600) -> dict[str, float]:
    results = {}
    for architecture in ("rsim", "sfim"):
        torch.manual_seed(0)
        link = Link(architecture)
        for name, parameter in link.named_parameters():
            if name.endswith("phase"):
                torch.nn.init.normal_(parameter, std=0.3)
        groups = [
            {"params": [value], "lr": 0.2 if name.endswith("phase") else 0.02}
            for name, value in link.named_parameters()
        ]
        optimizer = torch.optim.Adam(groups, maximize=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            optimizer.zero_grad()
            rates = sfim.user_rates(link() / 2, noise=10 ** (-SNR_DB / 10))  # a quarter of the power for each stream
            rates.sum().backward()
            optimizer.step()
            schedule.step()
            link.sender.project_()
            link.receiver.project_()
        results[architecture] = float(rates.detach().sum())
        gain = float(torch.linalg.matrix_norm(link().detach(), 2)) ** 2  # above 1, the model has created energy
        print(f"{architecture}: {results[architecture]:.2f} bit/s/Hz, largest power gain {gain:.2f}")
    return results


if __name__ == "__main__":
    main()
