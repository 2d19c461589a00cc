"""Unrestricted Hartree-Fock within the active space, as a source of starting guesses.

Cooling from a high temperature lets the strongest instability choose the broken symmetry, so
local moments form without any knowledge of atoms.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ..hamiltonian.hamiltonian import Hamiltonian, h1_by_spin, interaction_of

COOLING_STEPS = 100
FINAL_STEPS = 40
DESCENT_STEPS, SOFTEST = 200, 0.05  # the second is added to gaps, as an estimate of the curvature
SETTLED = 1e-9  # the slope of the energy at which the final steps end
LEAST_MOMENT = 0.1
SAME_PATTERN = 0.5  # a relative change of the spin density; flipping one of eight centres gives 0.7
WARMTHS = np.geomspace(0.32, 0.2, 5)  # first temperatures, as shares of the on-site repulsion
CHARGE_MIXING, SPIN_MIXING = 0.15, 1.3  # charge sloshes, while moments grow slowly


class MeanField(NamedTuple):
    energy: float
    density: np.ndarray  # (2, n, n)
    fock: np.ndarray


class _Model(NamedTuple):
    h1: np.ndarray
    potential: Callable[[np.ndarray], np.ndarray]
    nelec: tuple[int, int]
    ecore: float
    norb: int


def _filled(fock: np.ndarray, nelec: tuple[int, int], temperature: float) -> np.ndarray:
    levels, orbitals = np.linalg.eigh(fock)
    counts, norb = np.array(nelec)[:, None], fock.shape[-1]
    occupations = 1.0 * (np.arange(norb) < counts)
    if temperature:
        low, high = levels[:, :1] - 40 * temperature, levels[:, -1:] + 40 * temperature
        for _ in range(20):
            middle = (low + high) / 2
            occupations = expit((middle - levels) / temperature)
            few = occupations.sum(1, keepdims=True) < counts
            low, high = np.where(few, middle, low), np.where(few, high, middle)
    return orbitals * occupations[:, None, :] @ orbitals.transpose(0, 2, 1)


def _anneal(model: _Model, warmth: float, rng: np.random.Generator) -> MeanField:
    h1, potential = model.h1, model.potential
    norb, nelec = model.norb, model.nelec
    spins = np.array([1.0, -1.0])[:, None, None]
    # The on-site repulsion. Moments set in near a quarter of it.
    coupling = np.linalg.norm(potential(spins * np.eye(norb))[0], 2)
    spin_mixing = SPIN_MIXING if 0 < min(nelec) <= max(nelec) < norb else CHARGE_MIXING
    density = np.multiply.outer(nelec, np.eye(norb)) / norb
    for temperature in warmth * coupling * np.geomspace(1, 0.35, COOLING_STEPS):
        noise = rng.normal(size=(norb, norb)) * 0.05 * temperature / np.sqrt(norb)
        fock = h1 + potential(density) + spins * (noise + noise.T)
        step = _filled(fock, nelec, temperature) - density
        density += CHARGE_MIXING * step.mean(0) + spin_mixing * (step - step.mean(0))
    return _settle(model, density, nelec)


def _settle(
    model: _Model, density: np.ndarray, nelec: tuple[int, int], steps: int = FINAL_STEPS
) -> MeanField:
    h1, potential = model.h1, model.potential
    fock = h1 + potential(density)
    for _ in range(steps):  # optimal damping: the energy is quadratic in the density
        step = _filled(fock, nelec, 0) - density
        change = potential(step)
        slope, curvature = np.vdot(fock, step), np.vdot(change, step)
        length = 1.0 if curvature <= -slope else max(-slope / curvature, 0.0) if curvature else 0.0
        density, fock = density + length * step, fock + length * change
        if abs(slope) < SETTLED:
            break
    density = _filled(fock, nelec, 0)
    fock = h1 + potential(density)
    return MeanField(float(np.vdot(h1 + fock, density)) / 2 + model.ecore, density, fock)


def _minimize(model: _Model, density: np.ndarray) -> MeanField:
    """Go downhill from the nearest determinant by L-BFGS.

    Filling the lowest levels again and again can jump to another spin coupling, or stall.
    """
    fock, frames = model.h1 + model.potential(density), []
    for own, operator, count in zip(density, fock, model.nelec):
        halves = np.hsplit(np.linalg.eigh(-own)[1], [count])
        (low, a), (high, b) = (np.linalg.eigh(x.T @ operator @ x) for x in halves)
        frames.append(
            (halves[0] @ a, halves[1] @ b, (abs(np.subtract.outer(high, low)) + SOFTEST) ** -0.5)
        )

    def solution(x: np.ndarray) -> tuple[MeanField, np.ndarray]:
        angles = np.split(x, [frames[0][2].size])
        filled = [o + v @ (s * z.reshape(s.shape)) for (o, v, s), z in zip(frames, angles)]
        duals = [np.linalg.solve(c.T @ c, c.T).T for c in filled]
        rho = np.array([c @ dual.T for c, dual in zip(filled, duals)])
        f = model.h1 + model.potential(rho)
        slopes = (
            2 * s * (v.T @ g @ dual).reshape(s.shape)
            for (_, v, s), g, dual in zip(frames, f - rho @ f, duals)
        )
        return MeanField(
            float(np.vdot(model.h1 + f, rho)) / 2 + model.ecore, rho, f
        ), np.concatenate([*slopes], None)

    def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
        field, gradient = solution(x)
        return field.energy - model.ecore, gradient

    x = np.zeros(sum(frame[2].size for frame in frames))
    options = {"maxiter": DESCENT_STEPS, "ftol": 1e-12}
    return solution(
        minimize(cost, x, jac=True, method="L-BFGS-B", options=options).x if x.size else x
    )[0]


def _refill(model: _Model, solution: MeanField) -> MeanField:
    """Keep the moments, let the charge settle anew with one electron of each spin fewer, and then
    add these two.

    Returns `solution` unless that leads lower.

    Cooling favours the charges with the most entropy. In a mixed-valence cluster those are reduced
    metals and holes on the ligands, which DMRG does not undo. Added last, the electrons spread
    over the metals.
    """
    (alpha, beta), moments = model.nelec, (solution.density[0] - solution.density[1]) / 2
    if np.linalg.norm(moments) < LEAST_MOMENT or not min(alpha, beta):
        return solution
    level = np.eye(model.norb) * (alpha + beta - 2) / (2 * model.norb)
    density = np.array([level + moments, level - moments])
    ion = _settle(model, density, (alpha - 1, beta - 1), FINAL_STEPS // 2)
    refilled = _settle(model, _filled(ion.fock, (alpha, beta), 0), (alpha, beta))
    return min(solution, refilled, key=lambda x: x.energy)


def _model(hamiltonian: Hamiltonian) -> _Model:
    h1, potential = h1_by_spin(hamiltonian), interaction_of(hamiltonian).quick_potential()
    return _Model(h1, potential, hamiltonian.nelec, hamiltonian.ecore, hamiltonian.norb)


def lowest_mean_field(hamiltonian: Hamiltonian, rng: np.random.Generator) -> MeanField:
    """Return the lowest of several coolings. The Hamiltonian must be at an ordinary scale."""
    model = _model(hamiltonian)
    solutions = (_refill(model, _anneal(model, warmth, rng)) for warmth in WARMTHS)
    return min(solutions, key=lambda solution: solution.energy)


def _downhill(model: _Model, density: np.ndarray) -> MeanField:
    """Return the lowest solution with these moments. Their charges may settle anew."""
    direct = _minimize(model, density)
    moments, level = (
        (direct.density[0] - direct.density[1]) / 2,
        np.eye(model.norb) * sum(model.nelec) / (2 * model.norb),
    )
    solutions = [direct]
    for start in (
        _settle(model, density, model.nelec),
        _settle(model, np.array([level + moments, level - moments]), model.nelec),
    ):
        other = _minimize(model, _refill(model, start).density)
        if np.linalg.norm(
            (other.density[0] - other.density[1]) / 2 - moments
        ) < SAME_PATTERN * np.linalg.norm(moments):
            solutions.append(other)
    return min(solutions, key=lambda solution: solution.energy)


def mean_fields_from(
    hamiltonian: Hamiltonian,
    densities: Iterable[np.ndarray],
    check_deadline: Callable[[], None] = lambda: None,
) -> list[MeanField]:
    """Return a solution with the spin pattern of each density (2, n, n), from the lowest up."""
    model, solutions = None, []
    for density in densities:
        check_deadline()
        solutions.append(_downhill(model := model or _model(hamiltonian), density))
    return sorted(solutions, key=lambda solution: solution.energy)
