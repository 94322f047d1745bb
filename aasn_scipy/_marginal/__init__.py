"""The Laplace approximation, as an objective like any other.

f(θ, u) is a joint negative log-likelihood. With û(θ) its least point in the r random effects, H its Hessian in them
there, and S = H⁻¹, the outer parameters minimise

    L(θ) = f(θ, û) + t(θ, û) - (r/2) log 2π,        t = ½ log det H.

Vectors and matrices here span all of x, and H has rows of the identity for θ.
"""
