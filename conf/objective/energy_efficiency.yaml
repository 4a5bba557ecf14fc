# The sum rate over all the power that the link takes. These constants are assumptions; put in your hardware's.
name: energy_efficiency
min_rate: 0.0
amplifier_efficiency: 0.5
fixed_w: 1.0
chain_w: 0.25  # for each RF chain
atom_w: 0.001
actuator_w: 0.001  # a morphing layer has one for each atom, and a shifting layer one
