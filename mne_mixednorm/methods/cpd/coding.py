"""From the topographies of a decomposition to maps of sources."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import calibration
from ..._utils.log import warn
from ..._utils.typing import Array
from ...model.source_space import source_positions
from ...noise.model import ConditionNoise, Noise
from ...results.records import Selection
from ...solvers.core.outer_loop import Monitor, warn_unless_converged
from ...solvers.cpd.coding import SmoothCoder, block_descent, disk_maps, palm
from ...solvers.cpd.factors import Factors
from ...solvers.tv.penalty import TvPenalty
from ...solvers.tv.solver import TvSolver
from ..minimum_norm import ridge_rule
from ..patches.model import PatchModel
from ..problem import Run, value_of
from ..tv_l1.rules import choose_alpha

_DISK_RADIUS = 0.018  # metres, which makes 10 cm²


class Components(NamedTuple):
    """A decomposition with the sources of each component."""

    factors: Factors
    maps: Array  # (sources · orientations) × components
    choices: list[float | Selection] | None = None
    converged: bool = True
    n_iter: int = 1
    objectives: list[float] | None = None
    dense: bool = False


@dataclass
class Coding:
    """The codings of one decomposition, and the coupled strategy."""

    run: Run
    penalty: TvPenalty
    factors: Factors
    variances: Array  # of the noise in each topography
    solver: str
    tol: float
    max_iter: int | None

    def sparse(self, alpha: float | str) -> Components:
        """Code each topography by TV-L1."""
        solvers, choices = self._choose(alpha, self.solver, infer_error=True)
        return self._sparse(solvers, choices, self.max_iter)

    def smooth(self) -> Components:
        """Code each topography by Tikhonov, down to its noise."""
        coder = SmoothCoder(self.run.gain, self.penalty)
        maps = []
        choices = []
        for column, noise in zip(self.factors.space.T, self._noises(), strict=True):
            target = max(
                noise.energy, calibration.SMOOTH_CODING_MODEL_ERROR * column @ column
            )
            choices.append(ridge_rule("discrepancy", coder.spectrum(column), target))
            maps.append(coder.solve(column, choices[-1].chosen))
        return Components(
            self.factors, np.column_stack(maps), list(choices), dense=True
        )

    def disk(self) -> Components:
        """Code each topography by flat disks."""
        sources = self.run.sources
        steps = (
            self.penalty.differences @ source_positions(sources.src)[sources.indices]
        )
        spacing = np.linalg.norm(steps, axis=1).mean() if len(steps) else np.inf
        n_rings = int(np.ceil(_DISK_RADIUS / spacing))
        maps = disk_maps(self.run.gain, self.penalty, self.factors.space, n_rings)
        return Components(self.factors, maps)

    def patches(self, learn_looseness: bool) -> Components:
        """Code each topography by patches, under one coregistration error for all."""
        model = PatchModel.of([self.run], learn_looseness=learn_looseness)
        gain = model.reduce(self.run)
        columns = self.factors.space.T[..., np.newaxis]
        count = len(columns)
        white = [
            column / np.sqrt(noise.conditions[0].variance)
            for column, noise in zip(columns, self._noises(), strict=True)
        ]
        found, _ = model.search([gain] * count, white, [True] * count)
        maps = np.zeros((len(self.run.sources.indices), self.run.n_orient, count))
        for k, patches in enumerate(found):
            for patch in patches:
                values = model.coefficients(patch, gain, columns[k])
                maps[patch.sources, :, k] += values[..., 0]
        return Components(self.factors, maps.reshape(-1, count))

    def coupled(self, tensor: Array, alpha: float | str) -> Components:
        """Minimise the coupled objective, with the decoupled strategy's penalties."""
        gain = self.run.gain
        # One objective needs one gain, so no component is whitened for its own error.
        solvers, choices = self._choose(alpha, "auto", infer_error=False)
        if all(value_of(choice) == 100 for choice in choices):  # nothing to couple
            return self._sparse(solvers, choices, None)
        lams = np.array(
            [s.lam_of(value_of(c)) for s, c in zip(solvers, choices, strict=True)]
        )
        if self.solver == "palm":
            stop = self.tol, self.max_iter or 20_000
            end = palm(tensor, gain, self.factors, self.penalty, lams, *stop)
        else:
            stop = self.tol, self.max_iter or 500
            end = block_descent(tensor, self.factors, solvers, lams, *stop)
        if not end.converged:
            warn(
                f"The coupled objective did not converge in {stop[1]} iterations. Raise max_iter."
            )
        if 0 < end.maps.any(axis=0).sum() < len(lams):
            warn(
                "The coupled penalty has emptied a component. Lower alpha, or decouple."
            )
        factors, order, signs = end.factors.canonical()
        choices = [choices[p] for p in order]
        maps = end.maps[:, order] * signs
        return Components(
            factors, maps, choices, end.converged, end.n_iter, end.objectives
        )

    def _choose(
        self, alpha: float | str, algorithm: str, *, infer_error: bool
    ) -> tuple[list[TvSolver], list[float | Selection]]:
        run = self.run if infer_error else None
        pairs = []
        for column, noise in zip(self.factors.space.T, self._noises(), strict=True):
            data = column[:, np.newaxis]
            solver = TvSolver(self.run.gain, data, self.penalty, solver=algorithm)
            pairs.append(choose_alpha(alpha, solver, noise, run))
        return [solver for solver, _ in pairs], [choice for _, choice in pairs]

    def _sparse(
        self,
        solvers: list[TvSolver],
        choices: list[float | Selection],
        max_iter: int | None,
    ) -> Components:
        fits = [
            solver.solve(
                solver.lam_of(value_of(choice)),
                Monitor(solver.data, self.tol, max_iter),
            )
            for solver, choice in zip(solvers, choices, strict=True)
        ]
        worst = warn_unless_converged(max(fits, key=lambda fit: fit.gap), self.tol)
        maps = np.hstack([fit.coef for fit in fits])
        return Components(self.factors, maps, choices, worst.converged, worst.n_iter)

    def _noises(self) -> list[Noise]:
        """Return the noise of each topography."""
        return [
            replace(
                self.run.noise, conditions=[ConditionNoise(1, np.array([variance]))]
            )
            for variance in self.variances
        ]
