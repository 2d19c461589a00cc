"""What PySCF may ask of a solver and ours cannot give."""

from ...errors import Unsupported
from ..state import NO_VECTOR

_LACKING = {
    name: reason
    for names, reason in {
        "absorb_h1e contract_1e contract_2e contract_ss energy gen_linkstr get_init_guess "
        "make_hdiag make_precond pspace pspace_size lindep max_space level_shift": NO_VECTOR,
        "trans_rdm12s make_rdm123s": "gives this density summed over the spins only",
        "make_rdm1234 make_rdm1234s": "stops at three particles",
        "guess_wfnsym": "takes the irrep from wfnsym",
        "large_ci": "holds a state that is too large for determinants in the caller's orbitals. "
        "mc.ci.large_ci(tol) lists its leading configurations in its own, mc.ci.u",
        "e_states": "is not averaged over states. PySCF keeps the weights in the solver, so assign "
        "the solver first, and then call either state_average_ or state_specific_",
    }.items()
    for name in names.split()
}


class Lacking(AttributeError, Unsupported):
    """An AttributeError, so that PySCF's probes for a method find none and take another way."""


def missing_attribute(name: str) -> AttributeError:
    if name in _LACKING:
        return Lacking(f"{name} is not supported: this GradBEASolver {_LACKING[name]}")
    return AttributeError(f"'GradBEASolver' object has no attribute {name!r}")
