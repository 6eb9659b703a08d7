"""Diffusion into the rock on both sides of a fracture, without a mesh of it."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.optimize import nnls
from scipy.special import erfcinv, polygamma

from ..errors import NetworkError

#: The times that the modes cover, in those that the rock takes to hold as much as its fracture.
SHORTEST, LONGEST = 1e-5, 1e16
#: The ratio of each mode's rate to the next. It leaves an error of about 0.1 %.
SPACING = 6.0
#: A slab's modes delay a particle in groups that start at these, and one time stands for the rest.
GROUPS = np.unique(np.r_[0:8, np.rint(8 * 1.4 ** np.arange(50))])


@dataclass(frozen=True)
class MatrixDiffusion:
    """Rock that takes up solute or heat at right angles to a fracture, on both of its sides.

    Parameters
    ----------
    storage
        The porosity, times any retardation. For heat, the rock's heat capacity over the water's.
    diffusion
        The pore diffusivity, over any retardation. For heat, the rock's thermal diffusivity.
    depth
        Where the rock is closed: half the way to the next fracture. By default it is endless.
    """

    storage: float
    diffusion: float
    depth: float | None = None

    def __post_init__(self) -> None:
        if self.depth == np.inf:
            object.__setattr__(self, "depth", None)
        for name, value in vars(self).items():
            is_usable = isinstance(value, Real) and 0 < float(value) < np.inf
            if not is_usable and not (name == "depth" and value is None):
                raise NetworkError(f"The matrix's {name} is {value!r}. Give a positive number.")

    def modes(self, narrowest: float, widest: float) -> tuple[np.ndarray, np.ndarray]:
        """Rates λ and capacities b of reservoirs that act as it does, beside such apertures.

        Σ b λ / (s + λ) is 2 φ √(D / s) tanh(B √(s / D)), in Laplace's variable s.
        """
        first, last = ((a / 2 / self.storage) ** 2 / self.diffusion for a in (narrowest, widest))
        depth, slowest, own = self.depth or np.inf, 1 / (LONGEST * last), np.array([])
        if self.diffusion / depth**2 > slowest:
            own = self.diffusion * ((np.arange(4) + 0.5) * np.pi / depth) ** 2
            slowest = 3 * own[-1]
        count = max(int(np.log(1 / (SHORTEST * first * slowest)) / np.log(SPACING)) + 2, 2)
        rates = np.r_[own, slowest * SPACING ** np.arange(count)]
        s = np.geomspace(rates[0] / (30 if own.size else 0.1), rates[-1] / 10, 12 * len(rates))
        s = np.outer([1, 1j], s).ravel()  # oscillations are the harder test
        depths = np.sqrt(self.diffusion / s)
        exact = depths * np.tanh((self.depth or 1e3 * np.abs(depths).max()) / depths)
        units = np.sqrt(self.diffusion / rates)
        parts = units * rates / (s[:, None] + rates) / exact[:, None]
        weights = nnls(
            np.r_[parts.real, parts.imag], np.repeat([1.0, 0.0], len(s)), maxiter=10_000
        )[0]
        if own.size:
            weights *= depth / (weights @ units)
        return rates[weights > 0], (2 * self.storage * weights * units)[weights > 0]

    def delays(self, resistances: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The times in the rock of particles whose paths have these ∫ 2 dt / a."""
        contact = self.storage * np.sqrt(self.diffusion) * resistances
        if self.depth is None:
            return (contact / (2 * erfcinv(1 - random.random(len(contact))))) ** 2
        # Each mode catches a particle at random, and holds it for an exponential time.
        crossing = self.depth**2 / self.diffusion
        catches = 2 * contact / crossing**0.5
        tails, sizes = polygamma(1, GROUPS + 0.5) / np.pi**2, np.diff(GROUPS)  # sums of 1 / rate
        times = random.gamma(random.poisson(np.outer(catches, sizes))) @ (-np.diff(tails) / sizes)
        some = catches > 0
        times[some] += random.wald(catches[some] * tails[-1], catches[some] ** 2 / 8)
        return crossing * times
