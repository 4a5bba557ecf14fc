"""Triton kernels for CUDA devices.

They compute every hop of the paper's model, once for each frequency; the paths' steering vectors; the rates of direct
receivers; and Adam's update of the phases and offsets. All else is plain PyTorch: cells, the energy cap, the insertion
loss, the interpolation over tones, the dense systems of the coupled and wire models, the product of two ends, digital
receivers, objectives, floors and the powers.

A hop's kernels are limited by arithmetic. So the forward pass also sums the slope of Ω, and the backward pass goes over
all pairs of atoms only once. Triton's interpreter has no hardware sine, so it takes a polynomial, as float64 and ROCm
do.
"""
