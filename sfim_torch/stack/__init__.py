"""One end of a link: layers of atoms, their hardware, and the propagation models."""
