"""L-BFGS as a solver of one's own. From this folder, draw it beside the built-in ones:

sfim-figures out=solvers drops.count=32 solver._target_=lbfgs.solve figure=custom \
    figure.custom.curve=solver 'figure.custom.curves=[paper,adam,search,custom]'
"""

import torch

import sfim_torch as sfim


def solve(problem: sfim.Problem, start: sfim.Variables, iterations: int = 300) -> sfim.Variables:
    """One L-BFGS run on the batch's total objective. Its drops share the line search, so they depend on one another."""
    reach = problem.model.stack.geometry.max_offset or 1.0
    # L-BFGS knows no constraints, so it works on unconstrained stand-ins for the offsets and the power.
    angles = (start.offsets / reach).clamp(-1, 1).asin().requires_grad_()
    streams = torch.view_as_real(10 * start.power).clone().requires_grad_()
    phases = start.phases.clone().requires_grad_()

    def variables() -> sfim.Variables:
        power = torch.view_as_complex(streams)
        return sfim.Variables(reach * angles.sin(), power / power.norm(dim=(1, 2), keepdim=True), phases)

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = -problem.value(variables()).sum()
        value.backward()
        return value

    optimizer = torch.optim.LBFGS(
        [angles, streams, phases], max_iter=1, max_eval=25, history_size=20, line_search_fn="strong_wolfe"
    )
    problem.planned = iterations
    for _ in range(iterations):
        problem.record(variables())  # optional: the history, TensorBoard and the progress bar
        optimizer.step(loss)
    return problem.project(variables())


def main(count: int = 32, iterations: int = 300) -> float:
    geometry = sfim.Geometry.regular()
    model = sfim.Downlink(sfim.Stack(geometry))
    drops = sfim.sample_drops(count, geometry)
    design = sfim.optimize(model, drops, solver=lambda problem, start: solve(problem, start, iterations))
    rate = float(design["rate_bps_hz"].sum(1).mean())
    print(f"L-BFGS: {rate:.2f} bit/s/Hz on {count} drops")
    return rate


if __name__ == "__main__":
    main()
