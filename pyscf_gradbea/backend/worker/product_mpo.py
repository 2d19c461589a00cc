"""Hands a `ChannelMPO` to block2, through the bindings of its MPO class."""

from typing import Any

import numpy as np

from ...mps.products import ChannelMPO
from ...mps.spin import SiteOperator, identity
from ...mps.state import Sector
from .convert import quantum
from .precision import as_floats, typed

NEGLIGIBLE = 1e-15


def _live_entries(table: ChannelMPO) -> np.ndarray:
    """Return at [entry, site] whether it lies on a path of nonzero factors from end to end."""
    source, target = np.array([entry[:2] for entry in table.entries]).T
    live, last = abs(table.factors) > NEGLIGIBLE, len(table.labels) - 1
    live[(source == 0) & (target == last)] = True  # so that H = 0 still has a path
    sites = range(live.shape[1])
    for order, start, near, far in (
        (sites, 0, source, target),
        (sites[::-1], last, target, source),
    ):
        reached = np.array([start])
        for k in order:
            live[:, k] &= np.isin(near, reached)
            reached = far[live[:, k]]
    return live


def _site_operators(
    driver: Any, sector: Sector, operators: list[SiteOperator]
) -> tuple[list[Any], list[Any], Any]:
    """Return block2's symbols, matrices and block layouts for `operators`; the first is the
    identity.
    """
    b, bs, brs = driver.bw.b, driver.bw.bs, driver.bw.brs
    basis, layouts = driver.ghamil.basis[0], {}
    symbols, matrices = [], []
    for i, operator in enumerate(operators):
        q = quantum(driver, sector, operator.label)
        if q not in layouts:
            layouts[q] = brs.SparseMatrixInfo(b.IntVectorAllocator())
            layouts[q].initialize(basis, basis, q, q.is_fermion)
        matrix = bs.SparseMatrix(typed(driver, "VectorAllocator")())
        matrix.allocate(layouts[q])
        for states, value in operator.elements:
            bra, ket = (quantum(driver, sector, state) for state in states)
            matrix[layouts[q].find_state(q.combine(bra, ket))] = as_floats(driver, [value])
        name, index = (b.OpNames.X, b.SiteIndex((0, i), ())) if i else (b.OpNames.I, b.SiteIndex())
        symbols.append(bs.OpElement(name, index, q, 1.0))
        matrices.append(matrix)
    return symbols, matrices, brs.VectorPLMatInfo(sorted(layouts.items()))


def assemble(driver: Any, sector: Sector, table: ChannelMPO) -> Any:
    b, bs, brs = driver.bw.b, driver.bw.bs, driver.bw.brs
    norb, last = sector.norb, len(table.labels) - 1
    operators = list(dict.fromkeys([identity(sector.symmetry), *(e[2] for e in table.entries)]))
    symbols, matrices, layouts = _site_operators(driver, sector, operators)
    source, target, kind = np.array([(s, t, operators.index(o)) for s, t, o in table.entries]).T
    quanta = [quantum(driver, sector, label) for label in table.labels]

    def channel_names(name: Any, sign: int) -> list[Any]:
        return [
            bs.OpElement(name, b.SiteIndex(divmod(c, 1000), ()), q if sign > 0 else -q, 1.0)
            for c, q in enumerate(quanta)
        ]

    left_names, right_names = channel_names(b.OpNames.XL, 1), channel_names(b.OpNames.XR, -1)
    left_names[0] = right_names[last] = symbols[0]
    block_hamiltonian = bs.OpElement(b.OpNames.H, b.SiteIndex(), driver.vacuum, 1.0)
    left_names[last] = right_names[0] = block_hamiltonian

    def vector(kind: Any, names: list[Any], channels: np.ndarray) -> Any:
        result = kind(len(channels))
        result.data = brs.VectorOpExpr([names[c] for c in channels])
        return result

    tensors, lefts, rights = [], [], []
    for k, live in enumerate(_live_entries(table).T):
        rows, row_of = np.unique(source[live], return_inverse=True)
        columns, column_of = np.unique(target[live], return_inverse=True)
        lefts.append(vector(brs.SymbolicRowVector, left_names, columns))
        rights.append(vector(brs.SymbolicColumnVector, right_names, rows))
        tensor = bs.OperatorTensor()
        tensor.ops[symbols[0]] = matrices[0]
        terms = list(zip(kind[live].tolist(), table.factors[live, k].tolist()))
        if 0 < k < norb - 1:
            for symbol, matrix in zip(symbols, matrices):
                tensor.ops[symbol] = matrix
            tensor.lmat = brs.SymbolicMatrix(len(rows), len(columns))
            tensor.lmat.indices = b.VectorPIntInt(list(zip(row_of.tolist(), column_of.tolist())))
            tensor.lmat.data = brs.VectorOpExpr([symbols[i] * factor for i, factor in terms])
        else:  # at the two ends block2 takes each channel's matrix as it stands, with no factor
            names, slots = (lefts[-1], column_of) if k == 0 else (rights[-1], row_of)
            sums: dict[int, Any] = {}
            for slot, (i, factor) in zip(slots.tolist(), terms):
                if slot not in sums:
                    sums[slot] = bs.SparseMatrix(typed(driver, "VectorAllocator")())
                    sums[slot].allocate(matrices[i].info)
                    tensor.ops[names.data[slot]] = sums[slot]
                sums[slot].data += factor * matrices[i].data
            tensor.lmat = names.copy()
        tensor.rmat = tensor.lmat
        tensors.append(tensor)

    mpo = bs.MPO(norb, "HQC-products")  # the driver takes "HQC" to mean that noise will work
    mpo.const_e, mpo.sparse_form, mpo.left_vacuum = 0.0, "N" * norb, driver.vacuum
    mpo.tf = bs.TensorFunctions(bs.OperatorFunctions(brs.CG()))
    mpo.basis = driver.ghamil.basis
    mpo.site_op_infos = brs.VectorVectorPLMatInfo([layouts] * norb)
    mpo.op = block_hamiltonian
    mpo.left_operator_names = brs.VectorSymbolic(lefts)
    mpo.right_operator_names = brs.VectorSymbolic(rights)
    mpo.tensors = bs.VectorOpTensor(tensors)
    mpo = bs.IdentityAddedMPO(bs.SimplifiedMPO(mpo, bs.Rule(), False, False))
    return mpo if driver.mpi is None else bs.ParallelMPO(mpo, driver.prule)
