"""The physics that the cheap equation lacks, learnt from the runs as a few local terms.

A run's state nearly solves F + Σ_k c_k r_k = 0, so its discrepancy is −A⁻¹ Σ_k c_k r_k, with the
cheap equation's Jacobian A. That is linear in the coefficients c_k. docs/terms.md has the method.

learner       Fits the terms, and decides whether to trust them
dictionary    The terms r_k that are tried
own           Those that the user adds
modes         The smooth functions that a fit is projected on
observations  The runs' discrepancies on those modes
candidates    The terms of one equation, and their effects on the modes
library       Those of all equations, as the columns of one regression
regression    Chooses among the terms by their evidence
report        `MissingTerms`: what the user is told
"""
