"""Find the patches of several conditions, which share a dictionary and a head.

Each condition is reduced to a ``Response``. Then passes run over the conditions:

1. Add coarse patches greedily, and try a mirrored pair in place of the first. Refine each
   patch, which also places the head.
2. With the head in place, look for further ones.
3. Give each patch ovals and displaced disks. Only then drop the patches that lack evidence.
4. Weigh each patch again, given the others, until the head stays in place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from ... import calibration
from ..._utils.log import progress_bar
from ..._utils.typing import Array, Indices
from ..core import model_error
from . import posterior
from .dictionary import Disks, top_k
from .posterior import GaussianFactor, PatchPosterior, SharedPrior
from .response import Explanation, FoundPatch, Response
from .sensors import Fields, Sensors

_MAX_COMPONENTS = 8
_MAX_SEARCHED = 24  # components in which a weak patch is looked for, the slowest
_N_SCREENED = 400  # coarse candidates that a patch keeps from the screen
_N_REWEIGHED = 1200  # fine candidates that the last passes keep
_LOOKAHEAD = 2  # further patches to try after one that does not pay for itself
_HOPELESS = -1.5  # a log Bayes factor at which the lookahead stops
_MAX_DIFFUSE = 0.2  # a diffuse share above which it goes on regardless
_PROVISIONAL = 1 / 3  # the share of the final evidence that keeps a patch in the search
_ANCHOR_COST = np.log(20)  # a pair's anchors are one of about so many regions of a side
_MAX_PASSES = 4
_LOCAL_REACH, _REFINE_REACH = 0.02, 0.045  # metres, of stray currents and of fine disks


@dataclass(frozen=True)
class Settings:
    """The priors that all conditions share. A head type is a person's or a template."""

    looseness_levels: Sequence[float]
    search_looseness: float
    head_type_prior: Array  # (n_head_types,)
    max_patches: int
    unevenness: float = 0.0  # the looseness that a candidate of one source adds


@dataclass
class PatchSearch:
    """The search, which fills in the ``patches`` of its responses."""

    disks: Disks
    settings: Settings
    responses: list[Response] = field(default_factory=list)
    # No patch was left out, and the last pass moved θ by less than its posterior deviation.
    converged: bool = True

    def add(self, sensors: Sensors, data: Array, first_evidence: float) -> None:
        """Add a condition, as the temporal components in which a patch stands out.

        ``data`` is (n_dims, n_samples), with unit white noise and the slowest samples last.
        A lone patch needs ``first_evidence``, a log Bayes factor against that noise.
        """
        data, strong = model_error.strong_components(data, _MAX_COMPONENTS)
        # Weak principal components would be loud noise, so the slowest samples stand in.
        n_slow = min(data.shape[1], _MAX_SEARCHED) - strong.shape[1]
        slow = np.eye(data.shape[1], n_slow)[::-1]
        rotated = data @ np.linalg.qr(np.hstack([strong, slow]))[0]
        components = list(rotated.T[: strong.shape[1]])
        rest = rotated[:, strong.shape[1] :]
        coarse = replace(sensors.coarse, candidates=self.disks.coarse)
        looseness = self.settings.search_looseness
        if components:
            evidence, _ = posterior.weak_patch(coarse, rotated[:, :1], looseness)
            if evidence < first_evidence:  # it is strong, but no field of the brain
                components, rest = [], rotated
        while rest.shape[1] and len(components) < _MAX_COMPONENTS:
            evidence, course = posterior.weak_patch(coarse, rest, looseness)
            needed = calibration.MIN_PATCH_EVIDENCE if components else first_evidence
            if evidence < needed:
                break
            rest = rest @ np.linalg.qr(np.c_[course, np.eye(len(course))])[0]
            components.append(rest[:, 0])
            rest = rest[:, 1:]
        array = np.reshape(components, (-1, len(data)))
        self.responses.append(Response(sensors, array))

    def run(self) -> list[list[FoundPatch]]:
        """Return the patches of each condition."""
        active = [response for response in self.responses if len(response.components)]
        # Strongest first, so that the order of the conditions does not matter.
        active.sort(key=lambda response: -response.energy)
        with progress_bar(3 * len(active), "Patches") as bar:
            for step in (self._grow, self._revise, self._finish):
                for response in active:
                    step(response)
                    bar.update()
        for _ in range(_MAX_PASSES if active else 0):
            previous = self.shared().mean
            for response in active:
                for index, patch in enumerate(response.patches):
                    kept = patch.fields[top_k(patch.posterior, _N_REWEIGHED)]
                    self._update(response, index, kept)
            shared = self.shared()
            moved = np.linalg.solve(shared.cov_sqrt, shared.mean - previous)
            self.converged = bool(np.all(np.abs(moved) < 1))
            if self.converged:
                break
        self.converged &= not any(response.truncated for response in active)
        return [response.summarise() for response in self.responses]

    def shared(self, without: PatchPosterior | None = None) -> GaussianFactor:
        """Return the posterior of the shift, the head type and the size class."""
        count = len(self.responses[0].sensors.motions)
        sizes = posterior.size_prior(self.disks.radii)
        odds = np.outer(self.settings.head_type_prior, sizes)
        precision, information = np.eye(count), np.zeros(count)
        for response in self.responses:
            # All runs show the same background, so they count once together.
            matrix, vector = response.sensors.shift_likelihood
            size = len(vector)
            precision[:size, :size] += matrix / len(self.responses)
            information[:size] += vector / len(self.responses)
        total = GaussianFactor(precision, information, np.log(odds))
        for response in self.responses:
            for patch in response.patches:
                if patch is not without and patch.factor is not None:
                    total += patch.factor
        return total

    def _place(self, response: Response) -> None:
        others = [r.sensor_sums for r in self.responses if r is not response]
        response.place(self.shared().mean, sum(others, np.zeros(2)))

    # --- How many patches there are ---

    def _revise(self, response: Response) -> None:
        """With the head in place, add patches while they last."""
        for index, patch in enumerate(response.patches):
            self._update(response, index, patch.fields)
        self._prune(response, final=False)
        for _ in range(self.settings.max_patches):
            count = len(response.patches)
            self._grow(response)
            if len(response.patches) > count:
                self._prune(response, final=False)
            if len(response.patches) <= count:
                break

    def _grow(self, response: Response) -> None:
        """Add coarse patches while the evidence lasts, and refine them."""
        self._place(response)
        is_first = not response.patches
        state = best = response.current()
        while True:
            # Many patches together look diffuse, and only pay once most are found.
            persist = is_first and state.fit.diffuse_share > _MAX_DIFFUSE
            n_unpaid = len(state.patches) - len(best.patches)
            if n_unpaid > (_LOOKAHEAD if is_first else 0) and not persist:
                break
            patch = self._scan(response, state.data, state.fit.covariances)
            if len(state.patches) == self.settings.max_patches:
                enough = patch.evidence >= calibration.MIN_PATCH_EVIDENCE
                response.truncated = enough and state is best
                break
            options = []
            if patch.evidence > _HOPELESS or persist:
                options.append(self._backfit(response, [*state.patches, patch]))
            if is_first and len(state.patches) == 1:
                options += self._split(response, state)
            if not options:
                break
            needed = _PROVISIONAL * calibration.MIN_PATCH_EVIDENCE
            if best.fit.diffuse_share > _MAX_DIFFUSE:
                needed = 0.0
            state = max(options, key=partial(_net_evidence, needed=needed))
            if _net_evidence(state, needed) > _net_evidence(best, needed):
                best = state
        response.accept(best)
        for index, patch in enumerate(response.patches):
            if patch.factor is None:
                self._update(response, index, None)

    def _finish(self, response: Response) -> None:
        """Give the patches all their shapes, and then judge them.

        While some patches are missing or fit poorly, the diffuse term stands for those, and
        explains the others nearly as well. So a true patch may show its evidence only now.
        """
        self._add_variants(response)
        self._prune(response, final=True)

    def _prune(self, response: Response, *, final: bool) -> None:
        """Drop patches until each beats the diffuse term. The last one always stays."""
        while True:
            whole = response.current()
            reduced = []
            for index, patch in enumerate(whole.patches):
                others = whole.patches[:index] + whole.patches[index + 1 :]
                start = np.delete(whole.fit.variances, 2 + index, axis=1)
                start[:, 1] += whole.powers(index)
                reduced.append(response.explain(others, start))
                evidence = whole.evidence - reduced[-1].evidence
                response.patches[index] = replace(patch, evidence=evidence)
            # Model error is only roughly Gaussian, so evidence against it counts for less.
            factor = 1 + whole.fit.error_share if final else _PROVISIONAL
            needed = factor * calibration.MIN_PATCH_EVIDENCE
            best = max(reduced, key=partial(_net_evidence, needed=needed))
            if _net_evidence(best, needed) <= _net_evidence(whole, needed):
                return
            response.accept(best)

    def _split(self, response: Response, single: Explanation) -> list[Explanation]:
        """Return a mirrored pair in place of a single patch, if one comes close to it.

        Both hemispheres together can look like one deep source, and adding a second
        patch to that one does not move it.
        """
        sensors, data = response.sensors, single.data
        all_centres = self.disks.coarse.centres[self.disks.pairs]
        moves = self.disks.distances_from(single.patches[0].centre)[all_centres]
        rows = np.flatnonzero(np.all(moves > _LOCAL_REACH, axis=1))
        if not len(rows):
            return []
        others = single.without(0)
        factors = posterior.log_factors(sensors.pairs[rows], data, others, 1.0)
        rival = single.patches[0].fields.truncated(sensors.pairs.columns.shape[2])
        looseness = self.settings.search_looseness
        to_beat = posterior.log_factors(rival, data, others, looseness).max()
        if factors.max() < to_beat - calibration.MIN_PATCH_EVIDENCE:
            return []
        # The pair nearest to the posterior mean, since depth is poorly determined.
        places = self.disks.mesh.points[all_centres[rows, 0]]
        odds = softmax(factors + sensors.pairs.candidates.log_prior[rows])
        mode = np.linalg.norm(places - places[odds.argmax()], axis=1) < _REFINE_REACH
        mean = np.average(places[mode], axis=0, weights=odds[mode])
        pair = self.disks.pairs[rows[np.linalg.norm(places - mean, axis=1).argmin()]]
        centres = self.disks.coarse.centres[pair]
        partner = model_error.unit_trace_cov(sensors.coarse.dipoles(pair[1:]))
        energies = np.sum(data**2, axis=1)
        patches = []
        for centre in centres:
            distances = self.disks.distances_from(centre)[self.disks.coarse.centres]
            near = self._coarse(response, top_k(-distances, _N_SCREENED), int(centre))
            covariances = others + np.multiply.outer(energies, partner)
            patch = self._scan(response, data, covariances, near)
            patches.append(replace(patch, anchor=int(centre)))
            partner = patch.field_cov
        return [self._backfit(response, patches)]

    def _backfit(
        self, response: Response, patches: list[PatchPosterior]
    ) -> Explanation:
        """Scan each coarse patch again given the others, and fit the variances."""
        state = response.explain(patches)
        for index, patch in enumerate(patches):
            if patch.factor is None:
                others = state.without(index)
                new = self._scan(response, state.data, others, patch.fields)
                patches[index] = replace(new, anchor=patch.anchor)
                of_patch = np.multiply.outer(
                    state.powers(index), new.field_cov + new.error_cov
                )
                state = state._replace(
                    fit=state.fit._replace(covariances=others + of_patch)
                )
        return response.explain(patches, state.fit.variances)

    # --- Where one patch is ---

    def _log_odds(self, response: Response, anchor: int | None) -> Array:
        """Return factors on the prior of centres, from a pair or the other conditions."""
        if anchor is not None:
            return self.disks.log_odds_near([anchor], share=0.99)
        others = [other for other in self.responses if other is not response]
        return self.disks.log_odds_near([p.centre for r in others for p in r.patches])

    def _coarse(
        self, response: Response, rows: Indices, anchor: int | None = None
    ) -> Fields:
        log_odds = self._log_odds(response, anchor)
        candidates = self.disks.coarse[rows].reweighted(log_odds)
        return replace(response.sensors.coarse[rows], candidates=candidates)

    def _scan(
        self,
        response: Response,
        data: Array,
        others: Array,
        fields: Fields | None = None,
    ) -> PatchPosterior:
        """Return a coarse patch among some candidates, by default the best of the screen."""
        looseness = self.settings.search_looseness
        if fields is None:
            screen = response.sensors.screen
            factors = posterior.log_factors(screen, data, others, looseness)
            rows = top_k(factors + self.disks.coarse.log_prior, _N_SCREENED)
            fields = self._coarse(response, rows)
        factors = posterior.log_factors(fields, data, others, looseness)
        weighted = np.linalg.solve(others, data[..., np.newaxis])[..., 0].T
        patch = posterior.best_mode(fields, factors, weighted, looseness)
        # The head's place is uncertain, and so is the patch's field.
        total = others + np.multiply.outer(np.sum(data**2, axis=1), patch.field_cov)
        weighted = np.linalg.solve(total, data[..., np.newaxis])[..., 0].T
        signal = patch.field_cov @ weighted * np.sum(data**2, axis=1)
        direction = np.linalg.svd(signal, full_matrices=False)[0][:, 0]
        changes = self.shared().cov_sqrt.T @ _changes(response.sensors, direction)
        return replace(patch, error_cov=changes.T @ changes)

    def _add_variants(self, response: Response) -> None:
        for index, patch in enumerate(response.patches):
            shapes = self.disks.add_variants(patch.fields.candidates, patch.posterior)
            self._update(response, index, Fields.of(shapes, response.sensors.gain))

    def _update(self, response: Response, index: int, fields: Fields | None) -> None:
        """Weigh one patch's fine candidates given the rest; None lays them first."""
        sensors = response.sensors
        patch = response.patches[index]
        shared = self.shared()
        self._place(response)
        along = response.along(index)
        signal, others = along.field(index), along.without(index)
        powers = 1 + np.sum(signal**2, axis=1)
        changes = _changes(sensors, signal[0])
        distances = self.disks.distances_from(patch.centre)
        if fields is None:
            moved = shared.cov_sqrt.T @ changes
            rows = np.flatnonzero(distances[self.disks.coarse.centres] < _REFINE_REACH)
            factors = np.full(len(self.disks.coarse), -np.inf)
            factors[rows] = posterior.log_factors(
                sensors.coarse[rows],
                along.data[:1],
                others[:1] + moved.T @ moved,
                self.settings.search_looseness,
            )
            log_odds = self._log_odds(response, patch.anchor)
            factors += log_odds[self.disks.coarse.centres]
            fine = self.disks.refine(factors).reweighted(log_odds)
            fields = Fields.of(fine, sensors.gain)

        local = _local_error(sensors, patch, changes / np.sqrt(powers[0]), distances)
        # Where the sensors' errors prove small, so are the other errors of a person's head.
        head_types = softmax(shared.log_odds).sum(axis=1)
        error_ratio = np.sqrt(along.fit.variances[0, 0]) / calibration.SENSOR_ERROR
        error_ratio = np.clip(error_ratio, head_types[1], 1)
        local *= error_ratio**2
        temperature = head_types @ calibration.PATCH_TEMPERATURES
        data = along.data.copy()
        data[0] += shared.mean @ changes  # linearise around the present shift
        # A candidate stands for all shapes and currents near it. The fewer sources it has,
        # the more their net currents differ in direction.
        turn = self.settings.unevenness / np.sqrt(fields.candidates.n_effective)
        prior = SharedPrior(
            self.shared(without=patch),
            [np.hypot(level, turn) for level in self.settings.looseness_levels],
            np.array(calibration.PATCH_LEVELS_BY_HEAD_TYPE),
            posterior.size_odds(self.disks.radii, fields.candidates.radii),
            1 + error_ratio**2 * (temperature - 1),
        )
        others += np.multiply.outer(powers, local)
        new = posterior.weigh(fields, data, others, powers, changes, prior)
        response.patches[index] = replace(
            new,
            evidence=patch.evidence,
            error_cov=new.error_cov + local,
            anchor=patch.anchor,
        )


def _net_evidence(explanation: Explanation, needed: float) -> float:
    """Return the evidence less what each patch needs.

    A mirrored pair counts as one patch against noise, and as two against model error.
    """
    patches = explanation.patches
    if not patches:
        return -np.inf
    n_paired = sum(patch.anchor is not None for patch in patches)
    count = len(patches) - n_paired // 2 * (1 - explanation.fit.error_share)
    return explanation.evidence - count * needed - (_ANCHOR_COST if n_paired else 0)


def _changes(sensors: Sensors, signal: Array) -> Array:
    """Return the derivatives of a field in θ, (n_motions, n_dims), at constant strength."""
    changes = sensors.motions @ signal
    return changes - np.outer(changes @ signal, signal) / (signal @ signal + 1e-300)


def _local_error(
    sensors: Sensors, patch: PatchPosterior, changes: Array, distances: Array
) -> Array:
    """Return the covariance of what no candidate models, for a patch of unit power.

    Real currents are uneven, and lie between the sources and above the surface. That adds
    stray currents nearby, displaces the patch, and gives it quadrupole moments.
    """
    stray, displacement = calibration.PATCH_LOCAL_ERRORS
    nearby = np.flatnonzero(distances < _LOCAL_REACH)
    nearby = nearby[:: len(nearby) // 100 + 1]
    dipoles = np.tensordot(patch.shares, patch.fields.dipoles(patch.likely), 1)
    dipoles /= np.linalg.norm(dipoles) + 1e-300
    moved = np.vstack([changes[:3], *(dipoles @ sensors.motions[:3].mT)])
    covariance = stray**2 * model_error.unit_trace_cov(sensors.gain[nearby, -3:])
    return covariance + displacement**2 * moved.T @ moved
