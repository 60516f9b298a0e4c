"""The classical particle system in NumPy, Numba, a bare ``lax.scan`` and Diffrax: the benchmark's peers.

Each ``with_*`` module has ``run(problem, sizes, seed) -> float``, which takes float32 Euler steps to time 1:

===============  ================  ==============================================================
problem          estimates         equation
===============  ================  ==============================================================
``kuramoto``     E √(1 + X²)       dX = E sin(X − Y) dt + dW, from 0
``polynomial``   E X               dX = (2X + EX − X·EX²) dt + X dW, from 1
``burgers``      P(X ≥ 0.4)        dX = (P(Y > X) + P(Y = X)/2) dt + ¼ dW, from 0
``aggregation``  E X²              dX = E[2(Y − X) exp(−(X − Y)²/2)] dt + ½ dW, from Normal(0, 1)
===============  ================  ==============================================================

In ``aggregation`` a particle averages over the others only, which lowers the bias of a small system.
``sizes.ideal(problem, tol)`` gives the cheapest sizes for a root-mean-square error.

``second_order`` has the same with a step of weak order two, ``in_dimensions`` the problems with vector
states, and ``usual_loops`` a wall and a conditional expectation. ``finite_volumes`` uses no particles.
"""
