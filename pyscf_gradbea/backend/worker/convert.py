"""Moves states between block2 and NumPy."""

from typing import Any

import numpy as np

from ...mps.schmidt import is_right_canonical, schmidt_form
from ...mps.state import MPS, Label, Sector, Site, bond_dims


def quantum(driver: Any, sector: Sector, label: Label, bond: bool = False) -> Any:
    """block2's label. On a bond it also counts the fictitious electron of a half-integer spin."""
    count = label[0] + (driver.left_vacuum.n if bond else 0)
    if sector.symmetry == "spinless":
        return driver.bw.SX(count, 0)
    return driver.bw.SX(count, label[1], 0)


def from_block2(driver: Any, sector: Sector, ket: Any) -> MPS:
    def label(q: Any, offset: int = driver.left_vacuum.n) -> Label:
        return q.n - offset, 0 if sector.symmetry == "spinless" else q.twos

    ket, _ = driver.adjust_mps(ket, dot=1)
    sites: list[Site] = []
    for basis, tensor in zip(ket.info.basis, driver.bw.bs.UnfusedMPS(ket).tensors):
        sites.append(
            {
                (label(left), label(basis.quanta[m], 0), label(right)): np.array(block)[:, 0, :]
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


def to_block2(driver: Any, state: MPS, tag: str) -> Any:
    """A normalized one-site MPS in the driver's scratch folder, with its centre at site 0."""
    bw, sector = driver.bw, state.sector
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
    if driver.mpi is not None:
        driver.mpi.barrier()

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
