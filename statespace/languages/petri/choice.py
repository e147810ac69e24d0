"""Which of a file's nets is meant."""

from collections.abc import Sequence

from sojourn.core.errors import BadConstant, InputError
from sojourn.statespace.languages.xml_text import XmlElement
from sojourn.statespace.model import Source

_CONSTANT = "net"


def choice_constants(nets: Sequence[XmlElement]) -> list[str]:
    """Return the constant that chooses among them, if there is a choice."""
    return [_CONSTANT] * (len(nets) > 1)


def chosen_net(source: Source, nets: Sequence[XmlElement], warnings: list[str]) -> XmlElement:
    """Return the net that the constant numbers, or else the first, with a warning."""
    if not nets:
        raise InputError(f"{source.name} holds no Petri net")
    if len(nets) == 1:
        return nets[0]
    names = (net.attributes.get("name") or net.attributes.get("id", "") for net in nets)
    listing = ", ".join(f"{number} '{name}'" for number, name in enumerate(names, 1))
    if _CONSTANT not in source.constants:
        warnings.append(
            f"{source.name} holds the nets {listing}; the first is used, unless you choose as in "
            f"`constants={ {_CONSTANT: 2} }`"
        )
    number = source.constants.get(_CONSTANT, 1)
    if number not in range(1, len(nets) + 1):
        cause = f"`constants`: {_CONSTANT} must be the number of one of {listing}"
        raise BadConstant(cause).blaming(_CONSTANT)
    return nets[int(number) - 1]
