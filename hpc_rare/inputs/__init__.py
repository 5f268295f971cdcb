"""The random inputs, as a map from standard normal space to physical units.

The methods work on independent standard normals u. A Gaussian copula correlates them into normal
scores z = L u, and each input's marginal law F turns its score into a value x = F^-1(Phi(z)).
`space` joins the two steps, `copula` finds L, and the other modules give the marginal maps.
"""
