"""Moves states between block2 and NumPy."""

from typing import Any

import numpy as np

from ...mps.irreps import IrrepSector
from ...mps.roots import join_roots, root_weights, split_roots
from ...mps.schmidt import is_right_canonical, schmidt_form
from ...mps.state import MPS, Label, Sector, Site, bond_dims


def quantum(driver: Any, sector: Sector, label: Label, bond: bool = False) -> Any:
    """Return block2's label.

    On a bond it also counts the fictitious electron of a half-integer spin.
    """
    count = label[0] + (driver.left_vacuum.n if bond else 0)
    irrep = label[-1] if isinstance(sector, IrrepSector) else 0
    if sector.symmetry == "spinless":
        return driver.bw.SX(count, irrep)
    return driver.bw.SX(count, label[1], irrep)


def from_block2(driver: Any, sector: Sector, ket: Any) -> MPS:
    def label(q: Any, offset: int = driver.left_vacuum.n) -> Any:
        plain = q.n - offset, 0 if sector.symmetry == "spinless" else q.twos
        return (*plain, q.pg) if isinstance(sector, IrrepSector) else plain

    if isinstance(ket, driver.bw.bs.MultiMPS):
        roots = (driver.split_mps(ket, root, "ROOT") for root in range(ket.nroots))
        return join_roots([from_block2(driver, sector, x) for x in roots], list(ket.weights))

    ket, _ = driver.adjust_mps(ket, dot=1)
    sites: list[Site] = []
    for basis, tensor in zip(ket.info.basis, driver.bw.bs.UnfusedMPS(ket).tensors):
        sites.append(
            {
                (label(left), label(basis.quanta[m], 0), label(right)): np.array(block, float)[
                    :, 0, :
                ]
                for m, blocks in enumerate(tensor.data)
                for (left, right), block in blocks
            }
        )
    return MPS(sector, sites)


def _state_info(driver: Any, dims: list[tuple[Any, int]]) -> Any:
    info = driver.bw.brs.StateInfo()
    info.allocate(len(dims))
    for i, (q, size) in enumerate(dims):
        info.quanta[i], info.n_states[i] = q, size
    info.sort_states()
    return info


def _several_to_block2(driver: Any, joint: MPS, tag: str) -> Any:
    """Return block2's form of a joint state.

    block2's own way from one root to two is that from a real state to a complex one.
    """
    bw, centres = driver.bw, []
    for root in split_roots(joint):
        single = to_block2(driver, root, "ROOT")
        single.load_tensor(0)
        centres.append(np.array(single.tensors[0].data))
        single.unload_tensor(0)
    ket = bw.bs.MultiMPS.make_complex(single, tag)
    _barrier(driver)
    ket.load_wavefunction(0)
    layout, ket.nroots = ket.wfns[0].infos, len(centres)
    ket.weights = bw.VectorFP(root_weights(joint))
    _barrier(driver)
    ket.save_data()
    _barrier(driver)
    ket.load_data()  # which makes an empty wave function for each root
    for group, centre in zip(ket.wfns, centres):
        group.allocate(layout)
        group.data = centre
    ket.save_wavefunction(0)
    _barrier(driver)
    return ket


def _barrier(driver: Any) -> None:
    if driver.mpi is not None:
        driver.mpi.barrier()


def to_block2(driver: Any, state: MPS, tag: str) -> Any:
    """Return a normalized one-site MPS in the driver's scratch folder, centred on site 0."""
    bw, sector = driver.bw, state.sector
    if state.nroots > 1:
        return _several_to_block2(driver, schmidt_form(state).state, tag)
    if not is_right_canonical(state):
        state = schmidt_form(state).state
    sites, bonds = state.sites, bond_dims(state)
    quanta = {a: quantum(driver, sector, a, bond=True) for dims in bonds for a in dims}

    info = bw.brs.MPSInfo(sector.norb, driver.vacuum, driver.target, driver.ghamil.basis)
    info.tag = tag
    info.set_bond_dimension_full_fci(driver.left_vacuum, driver.vacuum)
    for i, dims in enumerate(bonds):
        left = [(quanta[label], size) for label, size in dims.items()]
        info.left_dims[i] = _state_info(driver, left)
        info.right_dims[i] = _state_info(driver, [((driver.target - q)[0], n) for q, n in left])
    info.bond_dim = info.get_max_bond_dimension()
    if driver.mpi is None or driver.mpi.rank == 0:
        info.save_mutable()
        info.save_data(f"{driver.scratch}/{tag}-mps_info.bin")
    _barrier(driver)

    tensors = []
    for basis, site in zip(driver.ghamil.basis, sites):
        rows = [bw.bs.VectorPSSTensor() for _ in range(basis.n)]
        for (left_label, local, right_label), matrix in site.items():
            block = bw.bx.Tensor(bw.b.VectorMKLInt([matrix.shape[0], 1, matrix.shape[1]]))
            np.asarray(block)[:, 0, :] = matrix
            row = rows[basis.find_state(quantum(driver, sector, local))]
            row.append(((quanta[left_label], quanta[right_label]), block))
        tensors.append(bw.bs.SparseTensor(bw.bs.VectorVectorPSSTensor(rows)))

    unfused = bw.bs.UnfusedMPS()
    unfused.info, unfused.tensors = info, bw.bs.VectorSpTensor(tensors)
    unfused.n_sites, unfused.center, unfused.dot = sector.norb, 0, 1
    unfused.canonical_form = "K" + "R" * (sector.norb - 1)
    return unfused.finalize(driver.prule)
