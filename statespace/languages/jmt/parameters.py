"""The numbers and names in JMT's files, and their parameters: arguments of Java constructors."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

from sojourn.core.errors import InputError
from sojourn.statespace.languages.syntax.tokens import quote
from sojourn.statespace.languages.xml_text import XmlElement

_LARGEST = 1e100
_IDLE_VALUE = r"(?i)|null|false|-[\d.]+|0(\.0*)?"
_IDLE_STRATEGIES = ("ZeroServiceTimeStrategy", "DisabledServiceTimeStrategy", "NoVacationStrategy")


def lacking(element: XmlElement, node: str, feature: str) -> InputError:
    return element.error(f"{quote(node)} has {feature}, which Sojourn's networks lack")


def number_in(element: XmlElement, text: str) -> float:
    with suppress(ValueError):
        if abs(value := float(text)) <= _LARGEST:
            return value
    raise element.error(f"expected a finite number, but found {text[:60]!r}")


def whole_in(element: XmlElement, text: str) -> int:
    if (value := number_in(element, text)) != math.floor(value):
        raise element.error(f"expected a whole number, but found {text[:60]!r}")
    return int(value)


def value_of(parameter: XmlElement) -> str:
    return parameter.child("value").text


def number_of(parameter: XmlElement) -> float:
    return number_in(parameter, value_of(parameter))


def whole_of(parameter: XmlElement) -> int:
    return whole_in(parameter, value_of(parameter))


def by_name(elements: Iterable[XmlElement], attribute: str = "name") -> dict[str, XmlElement]:
    found: dict[str, XmlElement] = {}
    for element in elements:
        name = element.attribute(attribute)
        if not (name.strip() and name.isprintable()):
            raise element.error(f"{name[:60]!r} cannot be a name; use printable text")
        if (first := found.setdefault(name, element)) is not element:
            raise element.error(f"{quote(name)} is already on line {first.place.line}")
    return found


def java_class(parameter: XmlElement) -> str:
    """Return its type without the package. Unlike its name, that is the same in all versions."""
    return parameter.attribute("classPath").rpartition(".")[2]


def in_words(java_name: str) -> str:
    """Spell ShortestQueueLengthRoutingStrategy as "shortest queue length"."""
    bare = re.sub(r"Routing|[Ss]trategy|Strategies|Distr$", "", java_name[:100]) or java_name[:100]
    words = re.findall(r"[A-Z]+\d*(?![a-z])|[A-Z]?[a-z]+", bare)
    return " ".join(word if word.isupper() else word.lower() for word in words)


def parts(parameter: XmlElement, count: int | None = None) -> list[XmlElement]:
    found = parameter.all("subParameter")
    if count is not None and len(found) != count:
        raise parameter.error(f"expected {count} <subParameter> here, not {len(found)}")
    return found


def is_null(parameter: XmlElement) -> bool:
    return not parts(parameter) and all(value.text == "null" for value in parameter.all("value"))


def for_class(array: XmlElement, job_class: str) -> XmlElement:
    """Return the entry that follows the class's name."""
    for name, entry in zip(array.children, array.children[1:], strict=False):
        if name.tag == "refClass" and name.text == job_class and entry.tag == "subParameter":
            return entry
    label = array.attributes.get("name", array.tag)
    raise array.error(f"{quote(label)} has no entry for the class {quote(job_class)}")


class Section:
    """A third of a node. It notes which parameters were read, so that none is ignored."""

    def __init__(self, node: str, element: XmlElement) -> None:
        self.node, self.element, self.kind = node, element, element.attribute("className")
        self._parameters: list[XmlElement] = []
        for parameter in element.all("parameter"):
            is_group = "advanced" in parameter.attributes.get("name", "").lower()
            self._parameters += parts(parameter) if is_group else [parameter]
        self._unread = dict.fromkeys(self._parameters)

    def get(self, *keys: str) -> XmlElement | None:
        """Return the first parameter that has one of these names or Java classes."""
        for parameter in self._parameters:
            if parameter.attributes.get("name") in keys or java_class(parameter) in keys:
                self._unread.pop(parameter, None)
                return parameter
        return None

    def __getitem__(self, key: str) -> XmlElement:
        if (parameter := self.get(key)) is None:
            raise self.element.error(f"the {self.kind} of {quote(self.node)} has no {key}")
        return parameter

    def refuse_unread(self, harmless: Iterable[str]) -> None:
        """Later versions write every feature, with null, 0, -1 or false if it is not in use."""
        for key in harmless:
            self.get(key)
        for parameter in self._unread:
            if any(map(_is_in_use, (parameter, *parameter.descendants()))):
                name = parameter.attributes.get("name") or java_class(parameter)
                raise lacking(parameter, self.node, f"the feature {quote(in_words(name))}")


def _is_in_use(element: XmlElement) -> bool:
    """Whether an element is a value or a strategy other than those that turn a feature off."""
    if element.tag == "value":
        return not re.fullmatch(_IDLE_VALUE, element.text)
    if element.children or element.attributes.get("array") == "true":
        return False
    path = element.attributes.get("classPath", "")
    return path.startswith("jmt.") and not path.endswith(_IDLE_STRATEGIES)
