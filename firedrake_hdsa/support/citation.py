"""The paper's entry in Firedrake's citation mechanism, which ``-citations`` prints."""

import petsctools

KEY = "Hart2023"

petsctools.add_citation(
    KEY,
    """
@article{Hart2023,
  author  = {Hart, Joseph and van Bloemen Waanders, Bart},
  title   = {Hyper-differential sensitivity analysis with respect to model discrepancy:
             Optimal solution updating},
  journal = {Computer Methods in Applied Mechanics and Engineering},
  volume  = {412},
  pages   = {116082},
  year    = {2023},
  doi     = {10.1016/j.cma.2023.116082}
}
""",
)


def cite() -> None:
    petsctools.cite(KEY)
