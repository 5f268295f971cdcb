"""Increasing random walks (Walter 2016, chapter 3 and appendix A).

A walk starts from a random input, and then keeps drawing a new input whose output exceeds the
last. However the output is distributed, the number of draws it takes to pass a threshold is
Poisson with mean -log p, where p is the probability of exceeding that threshold.

These words are used throughout. A *state* is an input that a walk stands on, and its *level* is
its output, with the sign that makes the event lie above. Leaving a state is an *event* of the
Poisson process. The *depth* of a level is -log P[Y > level]. A chain's *bar* is the rank that it
must stay above, and a batch's *front* is the level of its lowest walk.
"""
