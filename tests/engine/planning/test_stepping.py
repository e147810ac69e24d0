"""Stiff properties of all states at once, against independent units that are solved one by one."""

import functools

import numpy as np
import pytest
from dense import prism
from precise import exactly
from scipy import linalg

import sojourn
from sojourn.cluster.checkpoint import Checkpoint
from sojourn.core.progress import Progress

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")]
YEAR = 8760


class Units:
    """Unlike units that falter (1), recover at a high `speed` (0) or die (2)."""

    def __init__(self, count, speed, death=2.0):
        self.rates = [
            np.array([[0, (k + 1) / 8, 0], [speed * (1 + k / 8), 0, death], [0, 0, 0]])
            for k in range(count)
        ]
        text = "".join(
            f"""module m{k} u{k} : [0..2]; [] u{k}=0 -> {rates[0, 1]} : (u{k}'=1);
            [] u{k}=1 -> {rates[1, 0]} : (u{k}'=0) + {death} : (u{k}'=2); endmodule\n"""
            for k, rates in enumerate(self.rates)
        )
        dead = "+".join(f"(u{k}=2?1:0)" for k in range(count))
        self.model = prism(f'{text} formula dead = {dead}; rewards "d" true : dead; endrewards')

    def moves(self, time):
        """Return the matrix of each unit's transition probabilities."""
        return [np.array((exactly(r) * time).exp().tolist(), float) for r in self.rates]

    def deaths(self, time):
        """Return by state, and by number, the chance that so many units are dead by then."""
        chances = np.ones((1, 1))
        for moves in self.moves(time):
            alive, dead = moves[:, :2].sum(axis=1), moves[:, 2]
            chances = np.kron(np.pad(chances, ((0, 0), (0, 1))), alive[:, None]) + np.kron(
                np.pad(chances, ((0, 0), (1, 0))), dead[:, None]
            )
        return chances

    def mean_time_dead(self, time):
        """Return the mean over all states of the time that the units spend dead."""
        total = 0.0
        for rates in self.rates:
            generator = exactly(linalg.block_diag(rates, 0))
            generator[2, 3] = 1
            total += np.array((generator * time).exp().tolist(), float)[:3, 3].mean()
        return total

    def cases(self, time):
        """Return properties with their values."""
        deaths, count = self.deaths(time), len(self.rates)
        lost, is_whole = deaths[:, 2:].sum(axis=1), self.deaths(0)[:, 0] == 1
        shares = functools.reduce(np.kron, [moves[0] for moves in self.moves(time / 8)])
        level = float(np.sqrt(lost[0]))
        return {
            f"filter(max, P=? [F<={time} dead>=2], dead=0)": lost[is_whole].max(),
            f"filter(avg, R=? [I={time}])": (deaths @ np.arange(count + 1)).mean(),
            f"filter(avg, R=? [C<={time}])": self.mean_time_dead(time),
            f"P=? [F[{time / 8},{time / 8}] P>{level} [F<={time} dead>=2]]": shares
            @ (lost > level),
        }


def check(units, cases, **options):
    found = sojourn.check(units.model, list(cases), **options).to_dict()["properties"]
    for each, exact in zip(found, cases.values(), strict=True):
        assert abs(each["value"] - exact) <= each["error_bound"] + 1e-14 * exact
        assert each["error_bound"] <= 1e-6 * exact
    return [each["error_is_estimate"] for each in found]


@pytest.mark.parametrize(("count", "is_estimate"), [(4, False), (8, True)])
def test_a_stiff_chain_is_squared_if_small_and_else_solved_for(count, is_estimate):
    units = Units(count, 20_000)
    assert check(units, units.cases(YEAR), lump="never") == [is_estimate] * 4


@pytest.mark.parametrize("method", ["uniformization", "polynomial", "rational"])
def test_backward_solves_obey_the_method(method):
    units = Units(5, 200)
    estimates = check(units, units.cases(16), method=method, partition="stripes")
    assert estimates == [method == "rational"] * 4


def test_a_rare_failure_of_a_stiff_chain_keeps_its_digits():
    units = Units(8, 20_000, death=1e-4)
    rarest = units.deaths(YEAR)[:, 4:].sum(axis=1).min()
    assert rarest < 1e-16
    check(units, {f"filter(min, P=? [F<={YEAR} dead>=4])": rarest})


class Killed(BaseException):
    pass


class Notes(Progress):
    text = ""

    def note(self, text):
        self.text += text


@pytest.mark.parametrize(
    ("method", "saves"),
    [("uniformization", 20), ("polynomial", 9), ("polynomial", 70), ("rational", 30)],
)
def test_each_method_resumes_a_backward_solve(shared_path, monkeypatch, method, saves):
    units, save, names = Units(4, 200, death=1e-2), Checkpoint.save, []
    cases = {"filter(min, P=? [F<=2 dead>=3])": units.deaths(2)[:, 3:].sum(axis=1).min()}

    def save_and_die(checkpoint, name, *arguments, **keywords):
        save(checkpoint, name, *arguments, **keywords)
        names.append(name)
        if sum("values" in each for each in names) == saves:
            raise Killed

    options = {"method": method, "checkpoint": shared_path, "partition": "stripes"}
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Checkpoint, "save", save_and_die)
        check(units, cases, **options, checkpoint_interval=0)
    for _ in range(2):  # and once it has finished
        check(units, cases, **options, progress=(notes := Notes()))
        assert "the values of all states, after" in notes.text
