"""Steady states of the Euler and BAOAB chains for a linear force, from Lyapunov's equation."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov


def euler(A, push, noise, dt):
    """The mean and the matrix of second moments, for the drift Ax + push."""
    mean, one = -np.linalg.solve(A, push), np.eye(len(A))
    covariance = solve_discrete_lyapunov(one + dt * np.asarray(A), dt * one * np.square(noise))
    return mean, covariance + np.outer(mean, mean)


def baoab(A, friction, beta, mass, dt):
    """The second moments of (q, v) at the end of a step, for the force Aq."""
    one, zero = np.eye(len(A)), np.zeros_like(A)
    c = np.exp(-np.multiply(friction, dt))
    kick = np.block([[one, zero], [dt / 2 * (A.T / mass).T, one]])
    glide = np.block([[one, dt / 2 * one], [zero, one]])
    bath = np.block([[one, zero], [zero, c * one]])
    noise = kick @ glide @ np.vstack([zero, one * np.sqrt((1 - c**2) / np.multiply(beta, mass))])
    return solve_discrete_lyapunov(kick @ glide @ bath @ glide @ kick, noise @ noise.T)


def derivative(f, value, h=1e-5):
    """Of an array f in an array, whose axes come last."""
    value = np.asarray(value, float)
    steps = h * np.eye(value.size).reshape(-1, *value.shape)
    slopes = np.stack([(f(value + step) - f(value - step)) / (2 * h) for step in steps], axis=-1)
    return slopes.reshape(slopes.shape[:-1] + value.shape)


def misses(estimate, exact):
    """The largest error of any entry, in standard errors. One may be exact but for rounding."""
    assert np.shape(estimate.value) == np.shape(exact) and np.isfinite(estimate.stderr).all()
    return np.max(np.abs(estimate.value - exact) / (estimate.stderr + 1e-5 * np.abs(exact) + 1e-9))
