"""The one place that decides which kind of domain a case has."""

from ...model.geometry.channel import Channel, StandInChannel
from ...model.geometry.chip import Layout
from .chip import ChipDomain
from .domain import Domain, DomainMesh
from .layout import LayoutDomain
from .rectangle import RectangleDomain
from .user_mesh import UserMeshDomain


def domain_for(channel: Channel) -> Domain[DomainMesh]:
    """Return the domain of a case's channel."""
    if isinstance(channel, StandInChannel):
        return chip_domain_for(channel)
    return RectangleDomain(channel)


def chip_domain_for(channel: Channel) -> ChipDomain[DomainMesh]:
    """Return the domain of a channel that is known to be a chip's, for callers that need what only chips have."""
    assert isinstance(channel, StandInChannel)
    form = channel.chip.form
    if isinstance(form, Layout):
        return LayoutDomain(channel, form)
    return UserMeshDomain(channel, form)
