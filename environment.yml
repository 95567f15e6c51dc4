# What `make install` takes from conda-forge. All else comes from pip; see docs/installing.md.
name: flowsense
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - mpi4py
  - pip
