"""Whether the cells of a user's mesh are kept as they are, or may be refined."""

from dataclasses import replace

from .case import Case
from .errors import InputError
from .geometry.channel import StandInChannel
from .geometry.chip import UserMesh

#: The refusal of `--keep-mesh` where it could have no effect.
NO_MESH_TO_KEEP = "--keep-mesh is for a mesh that you give, as chamber.mesh or with --mesh. There is none, so drop it."


def keeps_mesh(case: Case) -> bool:
    """Say whether the case has a user's mesh that is not to be refined."""
    return case.chip is not None and isinstance(case.chip.form, UserMesh) and case.chip.form.keep


def with_mesh_kept(case: Case, keep: bool = True) -> Case:
    """Return the case with `chamber.keep_mesh` set. Raise an `InputError` if there is no user's mesh to keep."""
    channel = case.transport
    if isinstance(channel, StandInChannel) and isinstance(channel.chip.form, UserMesh):
        chip = replace(channel.chip, form=replace(channel.chip.form, keep=keep))
        return replace(case, transport=replace(channel, chip=chip))
    if keep:
        raise InputError(NO_MESH_TO_KEEP)
    return case
