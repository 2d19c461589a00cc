import numpy as np
import pytest
from systems import density_model, each_sector, engine_for, random_hamiltonian

from pyscf_gradbea.backend.messages import Squeeze, Sweep
from pyscf_gradbea.mps.guess import spread_state
from pyscf_gradbea.mps.schmidt import schmidt_form, weight_past

WIDE, NARROW = 100, 3


def penalty(state, strength):
    """What the sweeps should add to the energy, from the Schmidt weights alone."""
    total = 0
    for spectrum in schmidt_form(state).spectra:
        weights = np.sort(np.concatenate(list(spectrum.values())) ** 2)[::-1]
        if len(weights) > NARROW:
            border = np.sqrt(weights[NARROW - 1] * weights[NARROW])
            total += strength * weights @ (1 + weights / border) ** -2
    return total


@each_sector
@pytest.mark.parametrize("in_memory", [True, False], ids=["memory", "files"])
@pytest.mark.parametrize("product_mpo", [False, True], ids=["conventional", "products"])
def test_every_bond_pays_once(sector, product_mpo, in_memory):
    rng = np.random.default_rng(0)
    model = (density_model if product_mpo else random_hamiltonian)(rng, sector.norb, sector.nelec)
    weak = Sweep(1, WIDE, 0, 1e-14, Squeeze(NARROW, 0.01))
    with engine_for(model, sector, product_mpo=product_mpo, in_memory=in_memory) as engine:
        exact = engine.sweep(model, spread_state(sector, WIDE, rng), [Sweep(1, WIDE, 0, 1e-14)] * 4)
        for count in (3, 4):  # to end in either direction
            found = engine.sweep(model, exact.state, [weak] * count)
            paid = found.energy - engine.expectation(model, found.state)
            assert paid > 1e-7
            assert paid == pytest.approx(penalty(found.state, 0.01), rel=1e-2)
        strong = [weak._replace(squeeze=Squeeze(NARROW, x)) for x in np.geomspace(1, 1e3, 8)]
        left = weight_past(engine.sweep(model, exact.state, strong).state, NARROW)
        assert left < 0.01 * weight_past(exact.state, NARROW)
