"""ADMM, SONATA, OPAPC and Newton's method in matrix form, as in serial_baselines.py."""

import numpy as np
from numpy.polynomial import Chebyshev


def argmin(f, c, Q):
    """Row i minimises f_i(y) + (c_i/2)‖y‖² − Q_iᵀy."""
    Y, c = np.zeros_like(Q), np.broadcast_to(c, len(Q))[:, None]
    for _ in range(12):
        H = f.hessians(Y) + c[..., None] * np.eye(Q.shape[1])
        Y = Y - np.linalg.solve(H, (f.gradients(Y) + c * Y - Q)[..., None])[..., 0]
    return Y


def chebyshev(W, sigma, rho, rounds):
    """P = I − T_K((ρ + σ − 2Z)/(ρ − σ))/T_K((ρ + σ)/(ρ − σ)), from Z's eigenvectors."""
    values, vectors = np.linalg.eigh(np.eye(len(W)) - W)
    T = Chebyshev.basis(rounds, [sigma, rho]) if sigma < rho else lambda z: (1 - z / rho) ** rounds
    return vectors * (1 - T(values) / T(0)) @ vectors.T


def admm(f, W, X, penalty, relaxation, local_tol):
    linked = ((W > 0) & ~np.eye(len(W), dtype=bool))[..., None]
    Z = linked * penalty * X[:, None]
    while True:
        X = argmin(f, penalty * linked.sum(axis=(1, 2)), Z.sum(axis=1))
        Z = Z + relaxation * linked * ((2 * penalty * X[:, None] - Z).swapaxes(0, 1) - Z)
        yield X


def plain_admm(f, W, X, penalty):
    """With one dual variable a node, as Shi, Ling, Yuan, Wu and Yin have it."""
    A, V = (W > 0) - np.eye(len(W)), np.zeros_like(X)
    D = np.diag(A.sum(axis=1))
    while True:
        X = argmin(f, penalty * D.diagonal(), penalty / 2 * (D + A) @ X - V)
        V = V + penalty / 2 * (D - A) @ X
        yield X


def sonata(f, W, X, beta, mixing_rounds, graph_sigma, graph_rho, local_tol):
    M, T = np.eye(len(W)) - chebyshev(W, graph_sigma, graph_rho, mixing_rounds), f.gradients(X)
    while True:
        old, X = X, M @ argmin(f, beta, beta * X - T + f.gradients(X))
        T = M @ (T + f.gradients(X) - f.gradients(old))
        yield X


def opapc(f, W, X, convexity, smoothness, graph_sigma, graph_rho):
    mu, root = convexity, np.sqrt(graph_rho / graph_sigma)
    P, q = chebyshev(W, graph_sigma, graph_rho, int(root)), ((root - 1) / (root + 1)) ** int(root)
    tau = min(1, (1 + q) / (2 * (1 - q) * np.sqrt(smoothness / mu)))
    eta = 1 / (4 * tau * smoothness)
    theta, U, V = (1 + q**2) / (eta * (1 + q) ** 2), X, np.zeros_like(X)
    while True:
        M = tau * X + (1 - tau) * U
        B = X - eta * (f.gradients(M) - mu * M)
        V = V + theta * P @ ((B - eta * V) / (1 + eta * mu))
        old, X = X, (B - eta * V) / (1 + eta * mu)
        U = M + 2 * tau / (2 - tau) * (X - old)
        yield X


def newton(f, W, X, local_start):
    assert not local_start
    X = np.tile(X.mean(axis=0), (len(X), 1))
    while True:
        X = X - np.linalg.solve(f.hessians(X).sum(axis=0), f.gradients(X).sum(axis=0))
        yield X


RIVALS = {"admm": admm, "sonata": sonata, "opapc": opapc, "central-newton": newton}
