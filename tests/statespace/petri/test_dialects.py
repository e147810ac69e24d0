"""Each tool's own rules, on nets small enough to work out by hand."""

import numpy as np
import pytest
from petri_nets import Game, Move, as_standard, pipe_node, pnml, project, prom_block

import sojourn
from sojourn.core.errors import InputError
from sojourn.statespace.evaluate import evaluate
from sojourn.statespace.load import load_file
from support import ROOT

PLACES = '<place name="P" marking="7"/><place name="Q"/>'
TAKE = '<arc kind="INPUT" tail="P" head="T" mult="{}"/>'
TAKE_ONE = TAKE.format(1)
GIVE = '<arc kind="OUTPUT" tail="T" head="Q" mult="{}"/>'
TOKENS = '<token id="Red"/><token id="Deep Blue"/>'


@pytest.fixture
def read(tmp_path):
    def read(text, **constants):
        (tmp_path / "net.xml").write_text(text)
        return load_file(tmp_path / "net.xml", constants)

    return read


def value(model, expr):
    return evaluate(expr, {v.name: np.array([v.initial]) for v in model.variables})[0]


def first_firing(model):
    """Return the first transition's rate in the initial marking, and the counters that it sets."""
    command = model.commands[0]
    if not value(model, command.guard):
        return None
    return value(model, command.rate), {name: value(model, new) for name, new in command.updates}


def greatspn(attributes="", arcs=TAKE_ONE, nodes=""):
    return project(f'{PLACES}{nodes}<transition name="T" type="EXP" {attributes}/>', arcs)


@pytest.mark.parametrize(
    ("attributes", "multiplicity", "rate"),
    [
        ("", 1, 7),
        ('delay="0.5"', 2, 1.5),
        ('delay="mu" nservers="2"', 1, 6),
        ('delay="mu" nservers="K"', 3, 6),
        ('delay="mu"', "#P/2", 6),
        ('delay="mu"', "#Q", 3),
        ('delay="#P/2"', 1, 3.5),
        ('delay="If[#Q == 0 &amp;&amp; !(#P &lt; K), Max[1, #P] * mu, 1]"', 1, 21),
        ('delay="when #P > 7: 1; ever Pow[2, -1] + Mod[#P, K];"', 1, 2.5),
        ('delay="Binomial[#P, 2] + Factorial[#Q + 3] + Fract[1, 4]"', 1, 27.25),
    ],
)
def test_greatspns_rates_and_servers(read, attributes, multiplicity, rate):
    nodes = (
        '<constant consttype="REAL" name="mu" value="K - 2"/><template name="K" type="INTEGER"/>'
    )
    model = read(greatspn(attributes, TAKE.format(multiplicity), nodes), K=5)
    assert first_firing(model)[0] == rate
    assert not model.warnings


def test_greatspn_gives_a_computed_rate_one_server_and_that_is_said(read):
    model = read(greatspn('delay="1/4"'))
    assert first_firing(model)[0] == 0.25
    assert "'T' has one server" in model.warnings[0]


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*'serve' has one server")
@pytest.mark.parametrize(
    ("name", "target", "mean"),
    [
        ("old_multiplicity.pnpro", "loose=0", 1),
        ("integer_rate.pnpro", "waiting=0", 1.5),
        ("zero_weight.xml", "Closed=1", 0.5),
    ],
)
def test_files_are_read_as_by_their_tools(name, target, mean):
    found = sojourn.passage(ROOT / "tests/cases/readers" / name, target=target, moments=1)
    assert found.mean() == pytest.approx(mean, rel=1e-9)


@pytest.mark.parametrize(("kind", "rate"), [("REAL", 14), ("INTEGER", 2)])
@pytest.mark.parametrize("node", ['constant value="1" consttype', "template type"])
def test_only_the_name_of_a_real_keeps_the_servers(read, node, kind, rate):
    model = read(greatspn('delay="mu"', nodes=f'<{node}="{kind}" name="mu"/>'), mu=2)
    assert (first_firing(model)[0], bool(model.warnings)) == (rate, kind == "INTEGER")


@pytest.mark.parametrize(
    ("version", "kind", "mult", "counts"),
    [
        (100, "type", "multiplicity", True),
        (119, "kind", "multiplicity", True),
        (119, "kind", "mult", False),
        (120, "kind", "mult", True),
        (120, "kind", "multiplicity", False),
        (1, "kind", "mult", True),
        (1, "type", "multiplicity", True),
    ],
)
def test_a_projects_version_says_how_arcs_are_spelt(read, version, kind, mult, counts):
    inhibitor = '<arc kind="INHIBITOR" tail="R" head="T" mult="2"/>'
    arcs = (TAKE.format(3) + GIVE.format(2)).replace("kind", kind).replace("mult", mult)
    arcs += inhibitor.replace("kind", kind).replace("mult", mult)
    text = greatspn(arcs=arcs, nodes='<place name="R" marking="1"/>')
    model = read(text.replace("<project>", f'<project version="{version}">'))
    assert first_firing(model) == ((2, {"P": 4, "Q": 2}) if counts else None)
    assert len(model.warnings) == (0 if counts else 3)


@pytest.mark.parametrize("kind", ["INPUT", "OUTPUT", "INPUT_OR_OUTPUT"])
def test_an_arcs_ends_say_which_way_it_goes(read, kind):
    arcs = TAKE_ONE.replace("INPUT", kind) + GIVE.format(1).replace("OUTPUT", kind)
    assert first_firing(read(greatspn(arcs=arcs)))[1] == {"P": 6, "Q": 1}


def test_greatspn_divides_integers_except_inside_a_rounding(read):
    model = read(greatspn(arcs=TAKE.format("#P/2*2") + GIVE.format("Ceil[#P/2]")))
    assert first_firing(model)[1] == {"P": 1, "Q": 4}


def test_a_multiplicity_that_cancels_still_bounds_and_a_negative_one_is_a_fault(read):
    model = read(greatspn(arcs=TAKE.format("#P-8") + GIVE.format("#P-8")))
    assert [v.high for v in model.variables] == [7, 7]
    with pytest.raises(InputError, match="multiplicity is negative"):
        sojourn.explore(model)


@pytest.mark.parametrize(("multiplicity", "fires"), [(7, False), (8, True), ("#Q", True)])
def test_an_inhibitor_blocks_from_its_multiplicity_on(read, multiplicity, fires):
    arc = TAKE.format(multiplicity).replace("INPUT", "INHIBITOR")
    assert bool(first_firing(read(greatspn(arcs=arc)))) == fires


def test_one_of_several_nets_is_chosen_by_a_constant(read):
    pages = (greatspn(f'delay="{rate}"').removeprefix("<project>") for rate in (1, 2))
    text = "<project>" + "".join(pages).replace("</project>", "", 1)
    assert "the first is used" in read(text).warnings[0]
    assert first_firing(read(text, net=2))[0] == 14
    with pytest.raises(InputError, match="net must be the number of one of 1 'n', 2 'n'"):
        read(text, net=3)


def coloured(*arcs, capacity=0, rate=1, **options):
    marking = {"initialMarking": "Deep Blue,2,Red,5", "capacity": capacity}
    return pnml(
        TOKENS,
        pipe_node("place", 'id="P0"', name="waiting room", **marking),
        pipe_node("transition", 'id="T"', rate=rate, timed="true", infiniteServer="true"),
        *arcs,
        **options,
    )


def arc(weights, ends=("P0", "T"), **labels):
    return pipe_node("arc", 'source="{}" target="{}"'.format(*ends), inscription=weights, **labels)


def test_a_coloured_place_offers_its_total_and_each_colour(read):
    model = read(coloured(arc("Red,2,Deep Blue,0")))
    texts = ['"waiting room"', "P0", '"waiting room.Red"', "waiting room.Deep Blue + 1", '"init"']
    assert [value(model, model.parse(text, "")) for text in texts] == [7, 7, 5, 3, True]
    assert first_firing(model) == (2, {"waiting room.Red": 3})


def test_pipes_expressions(read):
    weights = "Red,floor(#(P0@Red)/2)"
    model = read(coloured(arc(weights), capacity=9, rate="cap(P0) - #(waiting room) + 1/2"))
    assert first_firing(model) == (2.5 * 2, {"waiting room.Red": 3})


@pytest.mark.parametrize(
    "weight", ["Red,0", "Red,#(P0@Red)-#(P0@Red)", "Deep Blue,#(P0@Deep Blue)"]
)
def test_an_empty_place_disables_an_arc_and_a_weight_of_0_does_not(read, weight):
    text = coloured(arc(weight)).replace("Deep Blue,2", "Deep Blue,0")
    assert first_firing(read(text))[0] == 1
    assert first_firing(read(text.replace("Red,5", "Red,0"))) is None


def test_pipe_5_needs_a_whole_fractional_weight_and_takes_it_rounded_down(read):
    fits, exceeds = (arc(f"Red,#(P0)/2 + {more}") for more in (1, 2))
    assert first_firing(read(coloured(fits, net="")))[1] == {"waiting room.Red": 1}
    assert first_firing(read(coloured(exceeds, net=""))) is None
    assert first_firing(read(coloured(exceeds)))[1] == {"waiting room.Red": 0}


@pytest.mark.parametrize(("capacity", "fires"), [(7, False), (8, True)])
def test_a_capacity_counts_all_colours_by_the_net_effect(read, capacity, fires):
    model = read(coloured(arc("Red,2"), arc("Deep Blue,3", ("T", "P0")), capacity=capacity))
    assert bool(first_firing(model)) == fires


def test_only_pipe_5_ignores_an_inhibitors_weight(read):
    inhibitor = arc("Red,6,Deep Blue,0", type="inhibitor")
    assert first_firing(read(coloured(inhibitor)))
    assert not first_firing(read(coloured(arc("", type="inhibitor"))))
    model = read(coloured(inhibitor, net=""))
    assert not first_firing(model)
    assert "ignores its weight" in model.warnings[0]


def test_pipes_parameters_are_constants(read):
    text = pnml(
        '<definition id="mu" expression="6.0" defType="real"/>',
        '<definition id="N" expression="1" defType="int"/>',
        '<place id="P0"><toolspecific tool="PIPE" markingDefinition="N"/></place>',
        '<transition id="T"><timed><value>true</value></timed><rate><value>6.0</value></rate>',
        '<toolspecific tool="PIPE" rateDefinition="mu"/></transition>',
        arc(""),
    )
    assert first_firing(read(text)) == (6, {"P0": 0})
    assert first_firing(read(text, mu=2, N=4)) == (2, {"P0": 3})


def test_ids_are_not_offered_where_they_would_be_taken_for_names(read):
    places = (pipe_node("place", f'id="P{k}"', name=f"P{k + 1}", initialMarking=k) for k in (0, 1))
    model = read(pnml(*places, pipe_node("transition", 'id="T"', rate=1, timed="true")))
    assert value(model, model.parse("P1", "")) == 0
    with pytest.raises(InputError, match="unknown name 'P0'"):
        model.parse("P0", "")


def standard(block, header=""):
    return as_standard(Game({"P": 3}, [Move("T", 0, {"P": 1})]), lambda move: block, header)


EXPONENTIAL = prom_block(distributionType="EXPONENTIAL", distributionParameters=4)


def test_prom_writes_a_mean_where_pm4py_writes_a_rate(read):
    of_prom = standard(EXPONENTIAL, prom_block(timeUnit="hours"))
    for text, rate, reading in [
        (of_prom, 0.25, "mean delays"),
        (standard(EXPONENTIAL), 4, "rates"),
    ]:
        assert first_firing(read(text))[0] == rate
        assert f"are taken for {reading}" in read(text).warnings[0]
    told = read(of_prom, means=False)
    assert (first_firing(told)[0], told.warnings) == (4, ())


CIRCLE = '<constant name="a" value="b"/><constant name="b" value="a"/>'
REFUSALS = {
    "colours, which are not read": greatspn(nodes='<place name="C" domain="Colour"/>'),
    "'G' has a general delay": greatspn(nodes='<transition name="G" type="GEN" delay="I[1]"/>'),
    "'C' is continuous": greatspn(nodes='<place name="C" type="CONTINUOUS"/>'),
    "template K has no value": greatspn('delay="K"', nodes='<template name="K" type="REAL"/>'),
    "'a' is defined by itself": greatspn('delay="a"', nodes=CIRCLE),
    "no place 'PP'; did you mean 'P'": greatspn('delay="#PP"'),
    "no function 'FromList'": greatspn('delay="FromList[1]"'),
    "must be finite and not negative": greatspn('delay="-1"'),
    "must be an integer, not '1.5'": greatspn(arcs=TAKE.format(1.5)),
    "'P' is already defined": greatspn(nodes=PLACES),
    "'T' has no rate: plain PNML": standard(""),
    "general delay, 'NORMAL'": standard(prom_block(distributionType="NORMAL")),
    "preselection": standard(EXPONENTIAL, prom_block(executionPolicy="global preselection")),
    "high-level": standard(EXPONENTIAL + "<hlinscription/>"),
    "type 'reset' is not read": coloured(arc("", type="reset")),
    "declares the colour 'Rde'": coloured(arc("Rde,1")),
    "attribute 'capacity' of <place>": greatspn(nodes='<place name="C" capacity="2"/>'),
    "element <reset> of <edges>": greatspn(arcs='<reset tail="P" head="T"/>'),
    "element <delay> of <transition>": coloured().replace("<rate>", "<delay>5</delay><rate>"),
    "element <condition> of <transition>": standard(EXPONENTIAL + "<condition/>"),
    "external transition": coloured().replace("<rate>", '<toolspecific externalClass="A"/><rate>'),
    "more than its capacity": coloured(capacity=6),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_what_is_not_covered_is_refused_by_name(read, cause):
    with pytest.raises(InputError, match=rf"net\.xml, line \d+.*{cause}"):
        read(REFUSALS[cause])
