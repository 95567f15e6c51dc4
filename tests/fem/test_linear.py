"""Whatever linear solver PETSc is told to use gives the right answer, or an error that names it."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from support import MPIEXEC, WASH, error, make_case

import flowsense as fs


def solve(options="", case=None, **more):
    return fs.simulate(case or make_case(WASH), tolerance=0.1, fem=fs.FemOptions(petsc_options=options, **more))


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ("-pc_type ilu", "direct"),
        ("-pc_type asm", "direct"),
        ("-pc_type ilu -ksp_type gmres -ksp_rtol 1e-2", "direct"),
        ("-pc_type lu -ksp_type preonly", "iterative"),
    ],
)
def test_other_solvers_give_the_direct_answer(options, kind):
    response = solve(options, linear_solver=kind)
    assert error(response.values, solve().values) < 1e-5
    assert response.info["mass_balance_error"] < 1e-6


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ("-ksp_type preonly -pc_type jacobi", "-pc_type jacobi.*not exact"),
        ("-ksp_type preonly -pc_type cholesky", "-pc_type cholesky.*not exact"),
        ("-ksp_type richardson -pc_type none -ksp_max_it 1 -ksp_norm_type none", "not exact"),
        ("-pc_type none -ksp_max_it 2", "did not converge.*DIVERGED_MAX_IT"),
        ("-pc_type none -ksp_max_it 2 -ksp_error_if_not_converged", "not converged"),
        ("-pc_factor_zeropivot 1e30", "factorisation failed.*ZEROPIVOT"),
        ("-pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 -90", "MUMPS error -[89].*workspace"),
    ],
)
def test_a_failed_solve_names_its_own_cause(options, says):
    with pytest.raises(fs.SolveError, match=f"linear solver.*{says}.*--petsc-options") as caught:
        solve(options)
    assert "runaway" not in str(caught.value)


def test_options_in_petscs_own_database_are_checked_named_and_kept():
    solve()
    from petsc4py import PETSc

    database, theirs = PETSc.Options("flowsense_"), {"ksp_type": "preonly", "pc_type": "jacobi"}
    try:
        for name, value in theirs.items():
            database.setValue(name, value)
        with pytest.raises(fs.SolveError, match=r"not exact.*\$PETSC_OPTIONS"):
            solve()
        assert solve("-pc_type lu").info["mass_balance_error"] < 1e-9
        assert database.getAll() == theirs
    finally:
        for name in theirs:
            database.delValue(name)


def test_a_runaway_reaction_is_not_blamed_on_the_linear_solver():
    reactions = [{"equation": "2 B -> 3 B", "forward": "1 m^2/(mol*s)"}]
    case = make_case(WASH, surface={"signal": "B", "initial": {"B": "1 mol/m^2"}, "reactions": reactions})
    with pytest.raises(fs.SolveError, match="runaway"):
        solve("-pc_type ilu", case, refine=0.1)


def test_every_rank_gets_the_same_failure():
    text = f"""
from mpi4py import MPI
import flowsense as fs

case = fs.load_case({str(WASH)!r})
for options in ("-mat_mumps_icntl_14 -90", "-ksp_type preonly -pc_type jacobi", "-sub_pc_factor_zeropivot 1e30"):
    kind = "iterative" if "sub_" in options else "direct"
    try:
        fs.simulate(case, tolerance=0.1, fem=fs.FemOptions(petsc_options=options, linear_solver=kind))
    except fs.SolveError as error:
        said = set(MPI.COMM_WORLD.allgather(str(error)))
        if MPI.COMM_WORLD.rank == 0:
            print(len(said), error)
"""
    line = [MPIEXEC, "-n", "2", sys.executable, "-m", "mpi4py", "-c", text]
    printed = subprocess.run(line, capture_output=True, text=True, check=True, timeout=90).stdout
    assert re.fullmatch(r"1 .*workspace.*\n1 .*not exact.*\n1 .*factorisation failed.*\n", printed)


@pytest.mark.parametrize("length", [50, 2000])
def test_two_levels_need_no_more_iterations_in_a_longer_strip(length):
    solve()  # loads MPI
    from mpi4py import MPI

    from petsc4py import PETSc

    from flowsense.fem.stepping.linear_solver import as_petsc, use_two_levels

    along, across = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil() for n in (length, 6)
    )
    across[0, 0] = across[-1, -1] = 1.0
    rows = sparse.csr_array(sparse.kronsum(10 * across, along))
    matrix, solver = as_petsc(rows, MPI.COMM_SELF), PETSc.KSP().create(MPI.COMM_SELF)
    solution, load = matrix.createVecs()
    exact = np.sin(np.linspace(0, 3, 6 * length)) + np.random.default_rng(1).normal(0, 0.1, 6 * length)
    load.array[:] = rows @ exact
    solver.setOperators(matrix)
    solver.setTolerances(rtol=1e-9)
    use_two_levels(solver.getPC(), matrix, np.arange(length).repeat(6))
    solver.solve(load, solution)
    assert solver.its <= 6 and solution.array == pytest.approx(exact, abs=1e-6)
