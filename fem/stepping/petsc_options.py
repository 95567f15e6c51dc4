"""The options of PETSc's linear solver: the user's, and the defaults that suit them."""

import shlex

from ...model.errors import InputError

type Options = dict[str, str | None]

#: Under this many unknowns, PETSc's own LU beats MUMPS on one rank.
SMALL = 40_000
# Mass is conserved only as well as the equations are solved, hence the tight tolerance.
_KRYLOV: Options = {"ksp_rtol": "1e-10", "ksp_max_it": "1000", "ksp_initial_guess_nonzero": "true"}
_SCHWARZ: Options = {"sub_pc_type": "ilu", "sub_pc_factor_levels": "3", "sub_pc_factor_mat_ordering_type": "rcm"}
# MUMPS does some work on one rank while the others wait. Its minimum-fill ordering (7) is far quicker than
# its default, and these matrices need neither a column permutation (6) nor scaling (8).
_MUMPS: Options = {"mat_mumps_icntl_7": "2", "mat_mumps_icntl_6": "0", "mat_mumps_icntl_8": "0"}
#: From this many unknowns on, iterations beat a factorisation in three dimensions.
LARGE_IN_3D = 1500
_STREAMWISE: Options = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": "40",
    "ksp_atol": "1e-13",
    "ksp_converged_use_initial_residual_norm": "true",
    "ksp_initial_guess_nonzero": "true",
    "ksp_max_it": "120",
    "pc_type": "bjacobi",
    "sub_pc_type": "ilu",
}


def candidates(kind: str, chosen: Options, unknowns: int, ranks: int, fields: int, dimensions: int) -> list[Options]:
    """The solvers to try. If one fails, the run goes on with the next, which is surer and dearer."""
    if kind == "auto":
        large = dimensions == 3 and unknowns >= LARGE_IN_3D
        kind = "iterative" if large and not chosen.get("pc_type") else "direct"
    if kind == "direct" or chosen:
        return [defaults(kind, chosen, unknowns, ranks, fields) | chosen]
    # Each solve corrects a guess that is good to the step's own error, so a few digits of the correction are enough.
    # With several fields, the norm is mostly the strongest one's. Cubics in 2-D need more fill than quadratics in 3-D.
    share, fill = (1e-2, 0) if dimensions == 3 else (1e-3 if unknowns >= SMALL else 1e-9, 2)
    streamwise = _STREAMWISE | {"ksp_rtol": f"{share / fields:.3g}", "sub_pc_factor_levels": str(fill)}
    fuller = streamwise | {"pc_type": "asm", "sub_pc_factor_levels": str(fill + 1), "ksp_max_it": "400"}
    # Ranks own the nodes between them at random, so without overlap the flow would cross a cut at every node.
    return [
        streamwise | ({"pc_type": "asm"} if ranks > 1 else {}),
        fuller,
        defaults("direct", {}, unknowns, ranks, fields),
    ]


def defaults(kind: str, chosen: Options, unknowns: int, ranks: int, fields: int) -> Options:
    """What completes the `chosen` options. Only LU solves by itself: any other preconditioner gets a Krylov method."""
    preconditioner = chosen.get("pc_type") or ("asm" if kind == "iterative" else "lu")
    method = chosen.get("ksp_type") or (
        "bcgs" if kind == "iterative" else "preonly" if preconditioner == "lu" else "gmres"
    )
    options: Options = {"ksp_type": method, "pc_type": preconditioner}
    if method not in ("preonly", "none"):
        options |= _KRYLOV
    if preconditioner in ("asm", "bjacobi"):
        return options | _SCHWARZ
    if preconditioner not in ("lu", "cholesky"):
        return options
    if ranks == 1 and unknowns < SMALL:
        # A band would be as wide as all the fields together, though they meet only at the wall.
        return options | {"pc_factor_mat_ordering_type": "rcm" if fields == 1 else "qmd"}
    return options | {"pc_factor_mat_solver_type": "mumps"} | _MUMPS


def parse(text: str) -> Options:
    options: Options = {}
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"--petsc-options: {error}.") from None
    name = None
    for word in words:
        if word[:1] == "-" and word[1:2].isalpha():
            options[name := word[1:]] = None
        elif name and options[name] is None:
            options[name] = word
        else:
            raise InputError(f"--petsc-options: '{word}' follows no option. Write them like '-ksp_type gmres'.")
    return options
