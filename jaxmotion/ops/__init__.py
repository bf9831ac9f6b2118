"""Array functions behind the layers, in forms that are faster than the obvious ones and equal them up to rounding.

In HiVT and TSGN, embedding the edges is most of the work. `tiles` lays attention over edges out densely, `folding`
moves work from the edges into the weights, and `dropout` draws its bits from a hash.
"""
