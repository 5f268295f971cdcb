"""Increasing random walks (Walter 2016, chapter 3 and appendix A).

A walk starts from a random input, then keeps drawing a new input whose output exceeds the
last. However the output is distributed, the number of draws it takes to pass a threshold is
Poisson with mean -log p, where p is the probability of exceeding that threshold.
"""
