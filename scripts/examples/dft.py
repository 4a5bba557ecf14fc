"""A stack that computes the 4×4 two-dimensional DFT, in the setting of An et al. (IEEE JSAC, 2024)."""

import torch

import sfim_torch as sfim

PITCH = 4 / 9
GAP = 12 / 9


def main(iterations: int = 3000) -> tuple[float, float, torch.Tensor]:
    geometry = sfim.Geometry.regular(
        nx=15,
        nz=15,
        gaps=[GAP] * 9,
        atom_spacing=PITCH,
        atom_area=PITCH**2,
        antenna_grid=(4, 4),
        antenna_area=PITCH**2,
    )
    stack = sfim.Stack(geometry, "rsim").double()
    to_probes = sfim.Hop(geometry.atom_points(), geometry.antenna_points(GAP), area=PITCH**2)  # the tenth hop
    inputs = torch.eye(16, dtype=torch.complex128)[None]
    line = torch.fft.fft(torch.eye(4, dtype=torch.complex128)).contiguous()
    wanted = torch.kron(line, line)

    def measure() -> tuple[torch.Tensor, torch.Tensor]:
        """In dB: |bG − F|²/|F|² with the best complex b, and the share of the input power that reaches the probes."""
        transfer = to_probes(stack.waves(inputs)[-1].field)[0].T
        passed = transfer.norm() ** 2
        best = (transfer.conj() * wanted).sum() / passed
        return 20 * ((best * transfer - wanted).norm() / wanted.norm()).log10(), 10 * (passed / 16).log10()

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        error, _ = measure()
        error.backward()
        return error

    torch.manual_seed(0)
    for layer in stack:
        torch.nn.init.normal_(layer.phase, std=0.3)  # nearly transparent: random phases would scatter most power away
    optimizer = torch.optim.LBFGS(
        stack.parameters(), max_iter=iterations, history_size=50, line_search_fn="strong_wolfe"
    )
    optimizer.step(loss)
    error, passed = (float(value.detach()) for value in measure())
    print(f"Error {error:.1f} dB, with {passed:.1f} dB of the power passed")
    return error, passed, torch.cat([layer.phase.detach() for layer in stack])


if __name__ == "__main__":
    main()
