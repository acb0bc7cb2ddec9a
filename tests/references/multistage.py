import math
from collections import defaultdict


class Base:
    """A greedy agent with a dense Q table. Ties are broken towards the lowest index."""

    def __init__(self, allowed, gamma, start=None):
        self.allowed, self.gamma, self.top = allowed, gamma, 1 / (1 - gamma)
        self.S, self.A = len(allowed), len(allowed[0])
        first = self.top if start is None else start
        self.Q = [[first if ok else -math.inf for ok in row] for row in allowed]
        self.pairs = [(s, a) for s in range(self.S) for a in range(self.A) if allowed[s][a]]

    def V(self, s):
        return max(self.Q[s])

    def policy(self):
        return tuple(row.index(max(row)) for row in self.Q)


def stage_ends(horizon, repeats, limit=10**6):
    ends, end, length = set(), 0, horizon
    while repeats and end < limit:
        for _ in range(min(repeats, limit // length + 1)):
            end += length
            ends.add(end)
        length += length // horizon
    return ends


class MultiStage(Base):
    def __init__(self, allowed, gamma, H, B, c, N0=math.inf, p=0.05):
        super().__init__(allowed, gamma)
        self.H, self.c, self.N0, self.iota = H, c, N0, math.log(2 / p)
        self.one, self.two = stage_ends(H, B), stage_ends(H, 1)
        self.stats = defaultdict(lambda: defaultdict(float))
        self.counts = defaultdict(int)

    def b(self, k):
        return min(self.c * 2 * self.H * math.sqrt(self.iota / k), self.top)

    def add(self, x, r, s2):
        x["mu1"] += r + self.gamma * self.V(s2)
        x["mu2"] += r + self.gamma * self.V(s2)

    def target_one(self, x):
        target = x["mu1"] / x["n1"] + self.b(x["n1"])
        x["mu1"] = 0
        return target

    def target_two(self, x):
        return x["mu2"] / x["n2"] + self.b(x["n2"])

    def lower(self, s, a, target, kind):
        self.counts[f"{kind}_updates"] += 1
        self.counts[f"{kind}_lowered"] += target < self.Q[s][a] - 1e-12
        self.Q[s][a] = min(self.Q[s][a], target)

    def update(self, s, a, r, s2):
        x = self.stats[s, a]
        for count in ("n", "n1", "n2"):
            x[count] += 1
        self.add(x, r, s2)
        if x["n"] in self.one and x["n"] <= self.N0:
            self.lower(s, a, self.target_one(x), "type_one")
            x["n1"] = 0
        if x["n"] in self.two and x["n"] <= self.N0:
            self.lower(s, a, self.target_two(x), "type_two")
            x["n2"] = x["mu2"] = 0


class Advantage(MultiStage):
    """Algorithm 2. `without` ablates one part, so that a test can show that the part matters."""

    def __init__(self, *args, N1, without=None, **kwargs):
        super().__init__(*args, **kwargs)
        self.N1, self.without, self.Vref = N1, without, [self.top] * self.S

    def add(self, x, r, s2):
        advantage, reference = self.V(s2) - self.Vref[s2], self.Vref[s2] + r / self.gamma
        x["mu1"] += advantage
        x["sigma1"] += advantage**2
        x["muref"] += reference
        x["sigmaref"] += reference**2
        x["mu2"] += r + self.gamma * self.V(s2)

    def target_one(self, x):
        n, k, iota, H = x["n"], x["n1"], self.iota, self.H
        stage = max(x["sigma1"] / k - (x["mu1"] / k) ** 2, 0) * (self.without != "stage variance")
        ref = max(x["sigmaref"] / n - (x["muref"] / n) ** 2, 0) * (self.without != "ref variance")
        bonus = 2 * math.sqrt(2) * (math.sqrt(iota * stage / k) + math.sqrt(iota * ref / n))
        bonus += 7 * H * iota**0.75 * (n**-0.75 + k**-0.75) + 4 * H * iota * (1 / n + 1 / k)
        target = self.gamma * (x["mu1"] / k + x["muref"] / n + min(self.c * bonus, self.top))
        x["mu1"] = 0
        if self.without != "clearing":
            x["sigma1"] = 0
        return target

    def target_two(self, x):
        return x["mu2"] / x["n2"] + self.gamma * self.b(x["n2"])

    def update(self, s, a, r, s2):
        super().update(s, a, r, s2)
        visits = sum(self.stats[s, other]["n"] for other in range(self.A))
        if visits == self.N1 and self.without != "reference update":
            self.Vref[s] = self.V(s)
