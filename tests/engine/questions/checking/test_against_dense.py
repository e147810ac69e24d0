"""Every operator on random chains, forwards from the start and backwards from all states."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

import sojourn

STATES = 9
A, B = "mod(x,4)!=3", "x>=7"


class Dense:
    def __init__(self, seed, folder):
        rng = np.random.default_rng(seed)
        rates = rng.choice([0.25, 1, 3], (STATES, STATES)) * (rng.random((STATES, STATES)) < 0.2)
        rates[0, 1:] += 0.125  # so that all states are reached
        rates[rng.integers(1, STATES)] *= seed % 2
        self.rates, self.q = rates, rates - np.diag(rates.sum(axis=1))
        x = np.arange(STATES)
        self.a, self.b, self.of_states = x % 4 != 3, x >= 7, x - 2.0 * (seed % 3 == 0)
        self.reward = self.of_states + 0.5 * np.triu(rates).sum(axis=1)
        commands = [
            f"[{'up' * int(j >= i)}] x={i} -> {rates[i, j]} : (x'={j});"
            for i, j in zip(*map(list, np.nonzero(rates)), strict=True)
        ]
        self.path = folder / "random.sm"
        rewards = f'rewards "r" true : x - {2 * (seed % 3 == 0)}; [up] true : 0.5; endrewards'
        self.text = "\n".join(
            [f"ctmc module m x : [0..{STATES - 1}];", *commands, "endmodule", rewards]
        )

    def later(self, moving, time):
        q = self.q * moving[:, None]
        return expm(q * time) if time < math.inf else np.linalg.matrix_power(expm(q), 2**14)

    def until(self, a, b, first=0, last=math.inf):
        found = self.later(a & ~b, last - first) @ b
        return self.later(a, first) @ (a * found) if first else found

    def accumulated(self, time, moving):
        bordered = np.zeros((STATES + 1,) * 2)
        bordered[:-1] = np.column_stack([self.q, self.reward]) * moving[:, None]
        return expm(bordered * time)[:-1, -1]

    def total(self):
        _, labels = connected_components(self.rates, connection="strong")
        leaves = {
            labels[i]
            for i, j in zip(*np.nonzero(self.rates), strict=True)
            if labels[i] != labels[j]
        }
        lasting, every = ~np.isin(labels, list(leaves)), np.ones(STATES, bool)
        endless = self.until(every, lasting & (self.reward > 0)) > 1e-9
        return np.where(endless, math.inf, self.accumulated(2000, ~lasting))

    def expected(self):
        a, b, every, exits = self.a, self.b, np.ones(STATES, bool), self.rates.sum(axis=1)
        jump = np.where(exits > 0, self.rates @ b / np.maximum(exits, 1e-9), b)
        exits, sure = np.where(exits > 0, exits, 1), self.until(every, b) > 1 - 1e-9
        likely = self.until(a, b, 0, 1) > 0.3
        found = {
            f"P=? [ X {B} ]": jump,
            f"P=? [ X[0.5,2] {B} ]": jump * (np.exp(-exits / 2) - np.exp(-2 * exits)),
            f"P=? [ F<=1.5 {B} ]": self.until(every, b, 0, 1.5),
            f"P=? [ F<=0.5 {B} ]": self.until(every, b, 0, 0.5),
            f"P=? [ {A} U<2 {B} ]": self.until(a, b, 0, 2),
            f"P=? [ {A} U {B} ]": self.until(a, b),
            f"P=? [ {A} U[1,2.5] {B} ]": self.until(a, b, 1, 2.5),
            f"P=? [ {A} U>=1 {B} ]": self.until(a, b, 1),
            f"P=? [ {A} U[2,2] {B} ]": self.until(a, b, 2, 2),
            f"P=? [ F=2 {B} ]": self.later(every, 2) @ b,
            f"P=? [ G<=2 {A} ]": 1 - self.until(every, ~a, 0, 2),
            f"P=? [ G[1,2] {A} ]": 1 - self.until(every, ~a, 1, 2),
            f"P=? [ {A} W {B} ]": 1 - self.until(a & ~b, ~a & ~b),
            f"P=? [ {A} W[1,2] {B} ]": 1 - self.until(a & ~b, ~a & ~b, 1, 2),
            f"P=? [ !({A} W>=1 {B}) ]": self.until(a & ~b, ~a & ~b, 1),
            f"P=? [ {B} R[1,2] {A} ]": 1 - self.until(~b, ~a, 1, 2),
            f"P=? [ {B} R<=3 {A} ]": 1 - self.until(~b, ~a, 0, 3),
            f"P=? [ !({A} U {B}) ]": 1 - self.until(a, b),
            f"S=? [ {B} ]": self.later(every, math.inf) @ b,
            'R{"r"}=? [ S ]': self.later(every, math.inf) @ self.reward,
            "R=? [ I=1.5 ]": self.later(every, 1.5) @ self.of_states,
            "R{1}=? [ C<=1.5 ]": self.accumulated(1.5, every),
            f"R=? [ F {B} ]": np.where(sure, self.accumulated(2000, sure & ~b), math.inf),
            f"P=? [ F<=1 P>0.3 [ {A} U<=1 {B} ] ]": self.until(every, likely, 0, 1),
            f"S=? [ P>=1 [ F {B} ] ]": self.later(every, math.inf) @ sure,
            f"(P>0 [ {A} U[1,2] {B} ] ? 1 : 0)": 1.0 * (self.until(a, b, 1, 2) > 1e-13),
        }
        return found | ({"R=? [ C ]": self.total()} if self.reward.min() >= 0 else {})


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.mpi), 2, 3, 5])
def test_values_lie_within_their_bounds(seed, shared_path, comm):
    dense = Dense(seed, shared_path)
    if comm.rank == 0:
        dense.path.write_text(dense.text)
    comm.barrier()
    cases = {}
    for text, values in dense.expected().items():
        cases[text] = values[0]
        cases[f"filter(state, {text}, x=4)"] = values[4]
        cases[f"filter(min, {text}, x>0)"] = values[1:].min()
        cases[f"filter(avg, {text})"] = values.mean()
    result = sojourn.check(dense.path, properties=list(cases), partition="stripes")
    for found, expected in zip(result.properties, cases.values(), strict=True):
        assert found["error_bound"] < 1e-7, found
        assert found["value"] == pytest.approx(
            expected, rel=1e-10, abs=found["error_bound"] + 1e-11
        ), found


@pytest.mark.parametrize("method", ["auto", "uniformization", "polynomial", "rational"])
def test_accumulated_rewards_by_every_method(method, tmp_path):
    dense = Dense(2, tmp_path)
    dense.path.write_text(dense.text)
    times = [0, 0.01, 3, 5000]
    result = sojourn.check(dense.path, properties=[f"R=? [ C<={t} ]" for t in times], method=method)
    for found, time in zip(result.properties, times, strict=True):
        expected = dense.accumulated(time, np.ones(STATES, bool))[0]
        assert abs(found["value"] - expected) <= found["error_bound"] + 1e-12 * expected
        assert found["error_bound"] <= 1e-8 * time
