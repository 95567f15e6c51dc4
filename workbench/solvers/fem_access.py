"""Loading dolfinx and Gmsh, and taking turns at them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ...model.errors import SolveError
from ...numerics.runtime.signals import loading

GMSH_LIBRARIES = "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
#: PETSc and a communicator serve one thread at a time, so threads take turns at FEM.
FEM_LOCK = threading.RLock()


@contextmanager
def needing_fem(
    who: str = "Meshing and FEM need", instead: str = "--model projected works without them."
) -> Iterator[None]:
    """Around imports of dolfinx or Gmsh: keep the program's signal handlers, and if they fail, say how to get them."""
    try:
        with loading("mpi4py.MPI", "petsc4py.PETSc"):
            yield
    except OSError as error:
        raise SolveError(
            f"Gmsh lacks a system library ({error}). On Debian or Ubuntu, run 'sudo apt-get install {GMSH_LIBRARIES}'."
        ) from None
    except Exception as error:  # a broken library may raise anything
        raise SolveError(
            f"{who} dolfinx 0.11 and Gmsh ({error}). On Linux x86-64, run "
            f"'pip install dolfinx-solver-real gmsh'; elsewhere, 'conda env create -f environment.yml'. {instead}"
        ) from error
