"""From a tape to nodes.

dataflow         Which version of each Function each block read
graph            The nodes, as they are being made
translate        Makes the nodes of each kind of block
translate_solve  Makes those of a solve and of its boundary data
"""
