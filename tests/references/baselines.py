import math
import random
import statistics
from collections import Counter, defaultdict

from tests.references.multistage import Base


class DelayedQ(Base):
    def __init__(self, allowed, gamma, m, eps1):
        super().__init__(allowed, gamma)
        self.m, self.eps1, self.t, self.changed = m, eps1, 0, 0
        self.batch, self.began = defaultdict(list), defaultdict(int)
        self.learn = defaultdict(lambda: True)

    def update(self, s, a, r, s2):
        self.t += 1
        if self.began[s, a] <= self.changed:
            self.learn[s, a] = True
        if not self.learn[s, a]:
            return
        if not self.batch[s, a]:
            self.began[s, a] = self.t
        self.batch[s, a].append(r + self.gamma * self.V(s2))
        if len(self.batch[s, a]) == self.m:
            mean = sum(self.batch.pop((s, a))) / self.m
            if self.Q[s][a] - mean >= 2 * self.eps1:
                self.Q[s][a], self.changed = mean + self.eps1, self.t
            elif self.began[s, a] > self.changed:
                self.learn[s, a] = False


class UCBQ(Base):
    def __init__(self, allowed, gamma, H, c, delta=0.05):
        super().__init__(allowed, gamma)
        self.H, self.c, self.delta = H, c, delta
        self.raw, self.N = defaultdict(lambda: self.top), Counter()

    def alpha(self, k):
        return (self.H + 1) / (self.H + k)

    def bonus(self, k):
        iota = math.log(self.S * self.A * (k + 1) * (k + 2) / self.delta)
        return self.c * 4 * math.sqrt(2) * self.top * math.sqrt(self.H * iota / k)

    def update(self, s, a, r, s2):
        self.N[s, a] += 1
        alpha = self.alpha(self.N[s, a])
        target = r + self.bonus(self.N[s, a]) + self.gamma * self.V(s2)
        self.raw[s, a] = (1 - alpha) * self.raw[s, a] + alpha * target
        self.Q[s][a] = min(self.Q[s][a], self.raw[s, a])


class QLearning(Base):
    def __init__(self, allowed, gamma, rate):
        super().__init__(allowed, gamma, start=0.0)
        self.rate, self.N = rate, Counter()

    def update(self, s, a, r, s2):
        self.Q[s][a] += self.rate(self.N[s, a]) * (r + self.gamma * self.V(s2) - self.Q[s][a])
        self.N[s, a] += 1


class Planner(Base):
    def mean(self, samples, V):
        return sum(n * (r + self.gamma * V[s2]) for (r, s2), n in samples.items()) / samples.total()

    def iterate(self, backup, tolerance=1e-12):
        while True:
            V = [self.V(s) for s in range(self.S)]
            new = {pair: backup(pair, V) for pair in self.pairs}
            if max(abs(q - self.Q[s][a]) for (s, a), q in new.items()) <= tolerance:
                return
            for (s, a), q in new.items():
                self.Q[s][a] = q

    def solve(self, model):
        self.iterate(lambda pair, V: self.mean(model[pair], V) if pair in model else self.top)


class RMax(Planner):
    def __init__(self, allowed, gamma, m):
        super().__init__(allowed, gamma)
        self.m, self.samples, self.model = m, defaultdict(Counter), {}

    def update(self, s, a, r, s2):
        if (s, a) not in self.model:
            self.samples[s, a][r, s2] += 1
            if self.samples[s, a].total() == self.m:
                self.model[s, a] = self.samples[s, a]
                self.solve(self.model)


class MoRMax(RMax):
    def __init__(self, allowed, gamma, m, eps2):
        super().__init__(allowed, gamma, m)
        self.eps2, self.t, self.latest = eps2, 0, 0
        self.T, self.last = defaultdict(int), defaultdict(lambda: self.top)

    def update(self, s, a, r, s2):
        self.t += 1
        self.samples[s, a][r, s2] += 1
        if self.samples[s, a].total() < self.m:
            return
        batch, fallen = self.samples.pop((s, a)), self.last[s, a] - self.Q[s][a] > self.eps2
        if self.T[s, a] == 0 or (self.latest > self.T[s, a] and fallen):
            before, candidate = [row[:] for row in self.Q], self.model | {(s, a): batch}
            self.solve(candidate)
            if self.Q[s][a] <= before[s][a]:
                self.model = candidate
            else:
                self.Q = before
            self.T[s, a] = self.latest = self.t
            self.last[s, a] = self.Q[s][a]


class MBIEEB(Planner):
    def __init__(self, allowed, gamma, m, beta):
        super().__init__(allowed, gamma)
        self.m, self.beta, self.samples = m, beta, defaultdict(Counter)

    def backup(self, pair, V):
        if not (n := self.samples[pair].total()):
            return self.top
        return min(self.mean(self.samples[pair], V) + self.beta / math.sqrt(n), self.top)

    def update(self, s, a, r, s2):
        if self.samples[s, a].total() < self.m:
            self.samples[s, a][r, s2] += 1
            self.iterate(self.backup)


class UCRL(Planner):
    def __init__(self, allowed, gamma, epsilon, m, H, L1):
        super().__init__(allowed, gamma)
        self.m, self.H, self.L = m, H, L1
        levels = math.ceil(math.log2(8 * self.S / (epsilon * (1 - gamma) ** 2)))
        self.weights = [2**i * epsilon * (1 - gamma) / (4 * self.S) for i in range(levels + 1)]
        self.K = [0]
        while self.K[-1] < self.S:
            self.K.append(2 * self.K[-1] + 2)
        self.n, self.v, self.delay = defaultdict(Counter), defaultdict(Counter), None

    def knownness(self, n):
        return [max(z for z in self.K if z <= n / (w * self.m)) for w in self.weights]

    def end_of_interval(self, estimate, n, outside):
        """An end of the confidence interval, by bisection and not from the closed form."""

        def plausible(p):
            bernstein = math.sqrt(2 * self.L * p * (1 - p) / n) + 2 * self.L / (3 * n)
            return abs(p - estimate) <= min(bernstein, math.sqrt(self.L / (2 * n)))

        inside = estimate
        for _ in range(60):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if plausible(middle) else (inside, middle)
        return inside

    def plan(self):
        sets = {}
        for pair in self.pairs:
            if n := self.n[pair].total():
                reward = sum(r * k for (r, _), k in self.n[pair].items()) / n
                seen = [
                    sum(k for (_, t), k in self.n[pair].items() if t == s) for s in range(self.S)
                ]
                ends = [[self.end_of_interval(k / n, n, end) for k in seen] for end in (0, 1)]
                sets[pair] = min(1, reward + math.sqrt(self.L / (2 * n))), *ends

        def backup(pair, V):
            reward, low, high = sets.get(pair, (1, [0] * self.S, [1] * self.S))
            p = list(low)
            for s in sorted(range(self.S), key=lambda s: -V[s]):
                p[s] += min(high[s] - low[s], 1 - sum(p))
            return reward + self.gamma * sum(x * y for x, y in zip(p, V, strict=True))

        self.iterate(backup)

    def update(self, s, a, r, s2):
        self.v[s, a][r, s2] += 1
        n = self.n[s, a].total()
        if self.delay is not None:
            self.delay -= 1
        elif self.knownness(n + self.v[s, a].total()) != self.knownness(n):
            self.delay = self.H
        if self.delay == 0:
            for pair in self.pairs:
                self.n[pair] += self.v.pop(pair, Counter())
            self.delay = None
            self.plan()


class MedianPAC(Planner):
    def __init__(self, allowed, gamma, km, k, eps_a, c):
        super().__init__(allowed, gamma)
        self.km, self.k, self.eps_a, self.eps_b = km, k, eps_a, c * eps_a * math.sqrt(k)
        self.u, self.new = defaultdict(list), defaultdict(list)

    def backup(self, pair, V):
        if not (u := self.u[pair]):
            return self.top
        size = len(u) // self.km
        groups = [self.mean(Counter(u[i : i + size]), V) for i in range(0, len(u), size)]
        return min(self.top, self.eps_b / math.sqrt(len(u)) + statistics.median(groups))

    def update(self, s, a, r, s2):
        if len(self.u[s, a]) < self.k:
            self.new[s, a].append((r, s2))
            size = len(self.new[s, a])
            if size > len(self.u[s, a]) and size in [self.km * 2**j for j in range(30)]:
                self.u[s, a] = self.new.pop((s, a))
                self.iterate(self.backup, self.eps_a)


class BatchedUCBQ(UCBQ):
    def __init__(self, allowed, gamma, H, c, M):
        super().__init__(allowed, gamma, H, c)
        self.M, self.batches = M, defaultdict(list)

    def update(self, s, a, r, s2):
        batch, k = self.batches[s, a], self.N[s, a]
        batch.append(r + self.gamma * self.V(s2) + self.bonus(k + len(batch) + 1))
        if len(batch) < max(1, math.floor(k / (self.M * self.H))):
            return
        self.N[s, a] += len(batch)
        weight = math.prod(1 - self.alpha(i) for i in range(k + 1, self.N[s, a] + 1))
        self.raw[s, a] = weight * self.raw[s, a] + (1 - weight) * sum(batch) / len(batch)
        self.Q[s][a] = min(self.Q[s][a], self.raw[s, a])
        batch.clear()


class OptimisticQ(UCBQ):
    def __init__(self, allowed, gamma, c):
        super().__init__(allowed, gamma, gamma / (1 - gamma), c)
        self.top += self.H
        self.Q = [[q + self.H for q in row] for row in self.Q]

    def bonus(self, k):
        return self.c * math.sqrt(self.H / k)


class PSRL(Base):
    def __init__(self, allowed, gamma, seed):
        super().__init__(allowed, gamma)
        self.random = random.Random(seed)
        self.N, self.moves, self.reward_sums, self.episodes = Counter(), Counter(), Counter(), 0
        self.sample_mdp()

    def sample_mdp(self):
        self.before, model = self.N.copy(), {}
        for s, a in self.pairs:
            weights = [self.random.gammavariate(1 + self.moves[s, a, t], 1) for t in range(self.S)]
            n = self.N[s, a] + 1
            model[s, a] = (
                self.random.gauss(self.reward_sums[s, a] / n, n**-0.5),
                weights,
                sum(weights),
            )
        change = 1
        while change > 1e-3:
            V, change = [self.V(s) for s in range(self.S)], 0
            for (s, a), (reward, weights, total) in model.items():
                q = (
                    reward
                    + self.gamma * sum(w * v for w, v in zip(weights, V, strict=True)) / total
                )
                change, self.Q[s][a] = max(change, abs(q - self.Q[s][a])), q

    def update(self, s, a, r, s2):
        self.N[s, a] += 1
        self.moves[s, a, s2] += 1
        self.reward_sums[s, a] += r
        if self.N[s, a] >= 2 * self.before[s, a]:
            self.episodes += 1
            self.sample_mdp()


class FOCUS(Base):
    def __init__(self, allowed, gamma, H, U):
        super().__init__(allowed, gamma)
        self.H, self.U, self.t, self.samples = H, U, 0, defaultdict(list)

    def plan(self):
        model = {}
        for pair in self.pairs:
            n = max(len(seen := self.samples[pair]), 1)
            rewards, arrivals = [r for r, _ in seen] or [1], Counter(s2 for _, s2 in seen)
            P = [arrivals[s] / n if seen else 1 / self.S for s in range(self.S)]
            noise = 4 * math.sqrt(statistics.pvariance(rewards) * self.U / n)
            model[pair] = statistics.fmean(rewards) + noise, P, n
        V = [0] * self.S
        for _ in range(math.ceil(math.log((1 + 32 * self.H * self.U) * self.t) * self.top)):
            V = [min(v, min(V) + self.H) for v in V]
            for (s, a), (r, P, n) in model.items():
                mean = sum(p * v for p, v in zip(P, V, strict=True))
                var = sum(p * (v - mean) ** 2 for p, v in zip(P, V, strict=True))
                b = max(4 * math.sqrt(var * self.U / n), 32 * self.H * self.U / n)
                self.Q[s][a] = r + self.gamma * (mean + b)
            V = [self.V(s) for s in range(self.S)]

    def update(self, s, a, r, s2):
        self.t += 1
        self.samples[s, a].append((r, s2))
        if len(self.samples[s, a]).bit_count() == 1:
            self.plan()


class UCRL2(Base):
    """UCRL2 whose episodes end just after the doubling visit. Each sweep starts with min u = 0."""

    def __init__(self, allowed, gamma, c, kl=False, delta=0.05):
        super().__init__(allowed, gamma, start=1.0)
        self.c, self.kl, self.delta = c, kl, delta
        self.t, self.samples, self.before = 1, defaultdict(list), Counter()

    def log_terms(self):
        S, A, t, delta = self.S, self.A, self.t, self.delta
        if not self.kl:
            return 3.5 * math.log(2 * S * A * t / delta), 14 * S * math.log(2 * A * t / delta)
        B = math.log(2 * math.e * S * S * A * math.log(t) / delta)
        G = B + 1 / math.log(t)
        return math.log(4 * S * A * math.log(t) / delta) / 1.99, S * (B + math.log(G) * (1 + 1 / G))

    def shortfall(self, P, radius, u):
        """max u - max p·u, over distributions p in the confidence set."""
        gaps = [max(u) - x for x in u]
        if self.kl:

            def dual(nu):
                logs = sum(p * math.log(nu + gap) for p, gap in zip(P, gaps, strict=True))
                return nu - math.exp(logs - radius)

            low, high = -40, 10
            for _ in range(60):
                left, right = low + 0.382 * (high - low), high - 0.382 * (high - low)
                falls = dual(math.exp(left)) >= dual(math.exp(right))
                low, high = (left, high) if falls else (low, right)
            return max(-dual(math.exp(high)), 0)
        excess, lost = math.sqrt(radius) / 2, 0
        for s in sorted(range(self.S), key=u.__getitem__):
            taken = min(P[s], excess)
            excess, lost = excess - taken, lost + (P[s] - taken) * gaps[s]
        return lost

    def plan(self):
        (Cr, Cp), u = (self.c * term for term in self.log_terms()), [0] * self.S
        while True:
            for s, a in self.pairs:
                self.Q[s][a] = 1 + max(u)
                if n := len(seen := self.samples[s, a]):
                    P = [sum(s2 == s3 for _, s2 in seen) / n for s3 in range(self.S)]
                    reward = min(1, statistics.fmean(r for r, _ in seen) + math.sqrt(Cr / n))
                    self.Q[s][a] = reward + (max(u) - self.shortfall(P, Cp / n, u))
            new = [self.V(s) for s in range(self.S)]
            changes = [x - y for x, y in zip(new, u, strict=True)]
            if max(changes) - min(changes) < 1 / math.sqrt(self.t):
                return
            u = [x - min(new) for x in new]

    def update(self, s, a, r, s2):
        self.t += 1
        self.samples[s, a].append((r, s2))
        if len(self.samples[s, a]) - self.before[s, a] >= max(1, self.before[s, a]):
            self.before = Counter({pair: len(seen) for pair, seen in self.samples.items()})
            self.plan()
