"""A form's matrix, assembled field by field, so that R spaces need no special matrix type."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import Function, TestFunction
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl import Form

from ...fields.linalg import Matrix, Parameters
from ...fields.vectors import Vector, dot, from_number, is_real, read, spans, total
from ..internals import get_assembler, split_form
from .expressions import Assembler
from .nodes import LinearMap
from .symbolic import substituted


def assembler(comm: MPI.Comm, form: Form, options: Parameters) -> Assembler:
    """Assembles a form of rank 0 or 1 again and again, without the symbolic work."""
    assemble = get_assembler(form, **options).assemble
    return (lambda: read(assemble())) if form.arguments() else lambda: from_number(comm, assemble())


class MatrixAssembler:
    """Most forms are assembled once. From the second time on, only the numbers are new."""

    def __init__(self, form: Form, options: Parameters) -> None:
        self._form = form
        self._options = options
        self._is_first = True

    @cached_property
    def _again(self) -> Callable[[], PETSc.Mat]:
        assembler = get_assembler(self._form, mat_type="aij", **self._options)
        tensor = assembler.allocate()
        return lambda: assembler.assemble(tensor=tensor).petscmat

    def matrix(self) -> Matrix:
        is_first = self._is_first
        self._is_first = False
        if is_first:
            return Matrix.of(self._form, **self._options)
        return Matrix.without_zeros(self._again(), keep=True)


class FormBlock(NamedTuple):
    row: int
    column: int
    source: MatrixAssembler | Assembler  # the second, if the block is one row or one column
    is_row: bool


def form_blocks(comm: MPI.Comm, form: Form, options: Parameters) -> list[FormBlock]:
    """The blocks of a form that are not zero. An argument from an R space is set to one."""
    blocks = []
    for indices, piece in split_form(form):
        if not isinstance(piece, Form) or piece.empty():
            continue
        spaces = {argument: argument.function_space() for argument in piece.arguments()}
        real = list(map(is_real, spaces.values()))
        if any(real):
            substitutes = {
                argument: Function(space).assign(1.0) if is_real(space) else TestFunction(space)
                for argument, space in spaces.items()
            }
            piece = substituted(piece, substitutes)
        is_matrix = len(piece.arguments()) == 2
        source = MatrixAssembler(piece, options) if is_matrix else assembler(comm, piece, options)
        row, column = (0, *indices)[-2:]
        blocks.append(FormBlock(row, column, source, is_row=len(spaces) == 1 or real[0]))
    return blocks


class BlockMatrix:
    """An assembled bilinear form. A gradient counts as a form with one row."""

    def __init__(self, comm: MPI.Comm, form: Form, blocks: Sequence[FormBlock]) -> None:
        layouts = [spans(argument.function_space()) for argument in form.arguments()]
        rows, columns = [[slice(0, int(comm.rank == 0))], *layouts][-2:]
        self._sizes = rows[-1].stop, columns[-1].stop
        self._blocks: list[tuple[slice, slice, Matrix | LinearMap]] = []
        self.nbytes = 0.0
        for row, column, source, is_row in blocks:
            block: Matrix | LinearMap
            if isinstance(source, MatrixAssembler):
                block = source.matrix()
                self.nbytes += block.nbytes
            else:
                block = _row_or_column(comm, source(), is_row)
                self.nbytes += 8.0 * comm.allreduce(max(self._sizes))
            self._blocks.append((rows[row], columns[column], block))

    def apply(self, vector: Vector) -> Vector:
        result = np.zeros(self._sizes[0])
        for row, column, block in self._blocks:
            result[row] += block.apply(vector[column])
        return result

    def transpose(self, vector: Vector) -> Vector:
        result = np.zeros(self._sizes[1])
        for row, column, block in self._blocks:
            result[column] += block.transpose(vector[row])
        return result

    def destroy(self) -> None:
        for _, _, block in self._blocks:
            if isinstance(block, Matrix):
                block.destroy()


def _row_or_column(comm: MPI.Comm, vector: Vector, is_row: bool) -> LinearMap:
    row = LinearMap(
        lambda x: from_number(comm, dot(comm, vector, x)), lambda y: total(comm, y) * vector
    )
    return row if is_row else LinearMap(row.transpose, row.apply)
