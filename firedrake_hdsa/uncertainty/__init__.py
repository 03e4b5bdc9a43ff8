"""How far to trust a new control.

prediction  Its true objective, with an interval
samples     Samples of the optimum
diagnosis   Warnings that it may not help
"""
