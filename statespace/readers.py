"""The table of readers. A new format needs a folder in `languages/` and an entry here.

The command line imports this for its help, so functions are named here and imported on first use.
"""

from importlib import import_module
from typing import Any, NamedTuple


class Reader(NamedTuple):
    """A format: how to recognise it, and how to read it."""

    name: str
    """For messages."""
    function: str
    """Its dotted name within `statespace`. It returns a `Model` or a `Network`.

    With a `language` it takes a `Source`, and without one a file's name.
    """
    language: str = ""
    """The `Source.language` that it reads. Stored chains keep this, so it must never change."""
    suffixes: tuple[str, ...] = ()
    """In lower case, the usual one first. To share one, readers need a language and a pattern."""
    magic: bytes = b""
    """How its files begin."""
    pattern: str = ""
    """A regular expression that finds it in a text. If several match, the last reader wins."""
    holds_source: bool = False
    """Whether a reader without a language returns a `Source`, which alone can take constants."""
    is_xml: bool = False
    """Whether its files are decoded as XML, which declares its encoding, and not as plain text."""

    def read(self, given: Any) -> Any:
        """Import the reader's function, and call it."""
        module, _, function = self.function.rpartition(".")
        return getattr(import_module(f"sojourn.statespace.{module}"), function)(given)


READERS = (
    Reader(
        "PRISM",
        "languages.prism.reader.read_prism",
        language="prism",
        suffixes=(".sm", ".prism", ".pm", ".nm"),
        pattern=r"\bendmodule\b",
    ),
    Reader(
        "DNAmaca",
        "languages.dnamaca.reader.read_dnamaca",
        language="dnamaca",
        suffixes=(".mod", ".dnamaca", ".hydra"),
        pattern=r"^[ \t]*\\model\s*\{",
    ),
    Reader(
        "JANI",
        "languages.jani.reader.read_jani",
        language="jani",
        suffixes=(".jani",),
        pattern=r'"jani-version"\s*:',
    ),
    NETWORK := Reader(
        "network",
        "languages.network.reader.read_network",
        language="network",
        suffixes=(".toml",),
        pattern=r"^[ \t]*\[[ \t]*stations\b",
    ),
    Reader(
        "GreatSPN",
        "languages.petri.greatspn.read_greatspn",
        language="greatspn",
        suffixes=(".pnpro", ".xml"),
        pattern=r"<gspn\s",
        is_xml=True,
    ),
    Reader(
        "PIPE or PNML",
        "languages.petri.pnml.read_pnml",
        language="pnml",
        suffixes=(".xml", ".pnml"),
        pattern=r"<(\w+:)?pnml[\s>]",
        is_xml=True,
    ),
    Reader(
        "JSIM",
        "languages.jmt.jsim.read_jsim",
        language="jsim",
        suffixes=(".jsimg", ".jsimw", ".jsim"),
        pattern=r"<userClass\s",
        is_xml=True,
    ),
    Reader(
        "JMVA",
        "languages.jmt.jmva.read_jmva",
        language="jmva",
        suffixes=(".jmva",),
        pattern=r"<(closed|open)class\s",
        is_xml=True,
    ),
    Reader(
        "stored chain",
        "stored.chain_file.stored_source",
        suffixes=(".h5", ".hdf5"),
        magic=b"\x89HDF\r\n",
        holds_source=True,
    ),
    Reader(
        "Matrix Market",
        "languages.explicit.market.read_market",
        suffixes=(".mtx", ".mm"),
        magic=b"%%MatrixMarket",
    ),
    Reader(
        "table of rates",
        "languages.explicit.tables.read_table",
        suffixes=(".csv", ".tsv", ".tab"),
    ),
    Reader(
        "PRISM explicit",
        "languages.explicit.listing.read_listing",
        suffixes=(".tra", ".lab", ".sta"),
    ),
    Reader(
        "PRISM combined",
        "languages.explicit.listing.read_combined",
        suffixes=(".pexp",),
    ),
    Reader(
        "Storm explicit",
        "languages.explicit.drn.read_drn",
        suffixes=(".drn",),
        magic=b"// Exported by storm",
    ),
    # These two have no files of their own. They read what a stored chain keeps of its model.
    Reader("ModelBuilder", "languages.builder.reader.read_built", language="builder"),
    Reader(
        "explicit chain", "languages.explicit.description.read_description", language="explicit"
    ),
)


def file_types() -> str:
    """List the formats for a message: ".sm (PRISM), .mod (DNAmaca), ... or ..."."""
    *others, last = (f"{r.suffixes[0]} ({r.name})" for r in READERS if r.suffixes)
    return f"{', '.join(others)} or {last}"
