"""Entropic plans and their derivatives in mpmath, for problems whose entries span hundreds of orders of magnitude."""

import math

import mpmath as mp
import torch


class Precise:
    """Newton's method on the dual of one problem, with enough digits that nothing cancels.

    ``start`` is any guess of log P. It only saves steps: the marginals are checked to nearly all the digits.
    """

    def __init__(self, costs, a, b, reg, start, rho=(math.inf, math.inf), kind="KL"):
        self.n, self.m = costs.shape
        self.reg, self.rho, self.kind = mp.mpf(reg), rho, kind
        self.pairs = costs.isfinite().nonzero().tolist()
        self.digits = 50 + int(-start[start.isfinite()].min())
        with mp.workdps(self.digits):
            self.weights = [mp.mpf(weight) for weight in (*a.tolist(), *b.tolist())]
            if self.is_balanced:
                ratio = mp.fsum(self.weights[: self.n]) / mp.fsum(self.weights[self.n :])
                self.weights[self.n :] = [weight * ratio for weight in self.weights[self.n :]]
            self.base = {
                (i, j): mp.log(self.weights[i] * self.weights[self.n + j]) - mp.mpf(costs[i, j].item()) / self.reg
                for i, j in self.pairs
            }
            self._solve(start)

    @property
    def is_balanced(self):
        return self.rho == (math.inf, math.inf)

    def _demand(self, point):
        """The marginal that a point's potential asks for, and how fast that falls."""
        rho, weight = self.rho[point >= self.n], self.weights[point]
        if rho == math.inf:
            return weight, 0
        rate = self.reg / rho
        if self.kind == "L2":
            return weight - rate * self.z[point], rate
        mass = weight * mp.exp(-rate * self.z[point])
        return mass, rate * mass

    def _linearise(self):
        size = self.n + self.m
        self.logs = {(i, j): self.base[i, j] + self.z[i] + self.z[self.n + j] for i, j in self.pairs}
        self.hessian, residual = mp.zeros(size), mp.zeros(size, 1)
        for point in range(size):
            residual[point], self.hessian[point, point] = self._demand(point)
        for (i, j), log in self.logs.items():
            mass = mp.exp(log)
            for point in (i, self.n + j):
                residual[point] -= mass
                self.hessian[point, i] += mass
                self.hessian[point, self.n + j] += mass
        if self.is_balanced:
            self.hessian[0, 0] += 1  # picks one of the equivalent solutions
        return residual

    def _solve(self, start):
        design = torch.zeros(len(self.pairs), self.n + self.m, dtype=torch.float64)
        for row, (i, j) in enumerate(self.pairs):
            design[row, i] = design[row, self.n + j] = 1
        targets = torch.tensor([start[pair].item() - float(self.base[pair]) for pair in self.base], dtype=torch.float64)
        self.z = mp.matrix((design.pinverse() @ targets).tolist())
        self._balance_exactly(start)
        for _ in range(300):
            residual = self._linearise()
            step = mp.lu_solve(self.hessian, residual)
            length = mp.norm(step, mp.inf)
            if length < mp.mpf(10) ** (-self.digits // 2):
                return
            self.z += step * mp.log1p(length) / length
        raise AssertionError("the reference did not converge")

    def _balance_exactly(self, start):
        """A plan leaves (f − t, g + t) open; under a penalty, one relaxed point's mass decides it."""
        if self.is_balanced:
            return
        side = int(self.rho[0] == math.inf)
        masses = start.double().logsumexp(1 - side)
        point = side * self.n + int(masses.argmax())
        rate, weight, log_mass = self.reg / self.rho[side], self.weights[point], mp.mpf(masses.max().item())
        wanted = (weight - mp.exp(log_mass) if self.kind == "L2" else mp.log(weight) - log_mass) / rate
        move = wanted - self.z[point]
        for other in range(self.n + self.m):
            self.z[other] += move if (other >= self.n) == side else -move

    def _tensor(self, entries, fill):
        matrix = torch.full((self.n, self.m), fill, dtype=torch.float64)
        for pair, value in entries.items():
            matrix[pair] = float(value)
        return matrix

    @property
    def log_plan(self):
        return self._tensor(self.logs, -math.inf)

    def gradient(self, weights, of="log_plan"):
        """The gradient in the costs of Σ weights · X, for X the plan, its logarithm, or its rows' shares."""
        with mp.workdps(self.digits):
            plan = {pair: mp.exp(log) for pair, log in self.logs.items()}
            pulls = {pair: mp.mpf(weights[pair].item()) for pair in plan}
            if of == "shares":
                for row in range(self.n):
                    own = [pair for pair in plan if pair[0] == row]
                    mass = mp.fsum(plan[pair] for pair in own)
                    mean = mp.fsum(plan[pair] * pulls[pair] for pair in own) / mass
                    pulls.update({pair: (pulls[pair] - mean) / mass for pair in own})
            if of != "log_plan":
                pulls = {pair: pull * plan[pair] for pair, pull in pulls.items()}
            sums = mp.zeros(self.n + self.m, 1)
            for (i, j), pull in pulls.items():
                sums[i] += pull
                sums[self.n + j] += pull
            z = mp.lu_solve(self.hessian, sums)
            entries = {(i, j): (plan[i, j] * (z[i] + z[self.n + j]) - pulls[i, j]) / self.reg for i, j in plan}
            return self._tensor(entries, 0.0)
