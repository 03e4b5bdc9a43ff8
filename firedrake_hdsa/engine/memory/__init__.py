"""What is kept within the memory budget.

cache     Factorisations and matrices, shared by their content
segments  A long loop, of which some steps are kept and the others computed again
"""
