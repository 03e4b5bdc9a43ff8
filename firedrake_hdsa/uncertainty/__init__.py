"""How far to trust a new control.

prediction  Its true objective, with an interval
trust       Whether the runs support the missing terms that lead to it
samples     Samples of the optimum
diagnosis   Warnings that it may not help
"""
