"""The secrecy rate as an objective: every user may listen in on the others. From this folder, also

sfim-train scenario=broadside objective._target_=secrecy.secrecy_rate
"""

import torch

import sfim_torch as sfim


def margins(rates: torch.Tensor, received: torch.Tensor) -> torch.Tensor:
    """[D, K]: each stream's rate, less that of its best eavesdropper, who can cancel all other streams."""
    heard = torch.view_as_real(received).square().sum(-1)  # [D, listener, stream], over the noise
    leaked = (heard * (1 - torch.eye(rates.shape[1], device=rates.device))).amax(1)
    return rates - (1 + leaked).log2()


def secrecy_rate(rates: torch.Tensor, received: torch.Tensor) -> torch.Tensor:
    """A negative margin is not cut off at 0, where it would have no gradient; the solver can switch that stream off."""
    return margins(rates, received).sum(1)


def main(count: int = 32, solver=None) -> dict[str, tuple[float, float]]:
    geometry = sfim.Geometry.regular()
    front = {"azimuth_deg": (30, 150), "zenith_deg": (60, 120)}
    fading = sfim.Multipath(**front, **{f"scatter_{name}": span for name, span in front.items()}, physical_signs=True)
    model = sfim.Downlink(sfim.Stack(geometry))
    drops = sfim.sample_drops(count, geometry, fading=fading)
    results = {}
    for name, objective in {"sum rate": sfim.SumRate(), "secrecy": secrecy_rate}.items():
        sfim.optimize(model, drops, solver=solver, objective=objective)
        with torch.no_grad():
            rates = model(drops)
            secret = margins(rates, model.received(drops)).relu()
        results[name] = float(rates.sum(1).mean()), float(secret.sum(1).mean())
        print("Optimized for {}: sum rate {:.2f}, secrecy rate {:.2f} bit/s/Hz".format(name, *results[name]))
    return results


if __name__ == "__main__":
    main()
