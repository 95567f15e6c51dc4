"""Advection and diffusion: the weak forms, and the matrices that they give."""
