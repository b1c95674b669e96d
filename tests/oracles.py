"""Slow, dense answers that share no method with the product."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter


def poles(loop):
    return (
        np.exp(-2 * np.pi * hz / loop.sample_hz) for hz in (loop.bandwidth_hz, loop.actuator_hz)
    )


def controller_polynomials(loop):
    """C = (T/g) / (1 - (1-leak) T), in powers of 1/z."""
    a, p = poles(loop)
    denominator = np.zeros(loop.delay + 2)
    denominator[:2] = 1, -a
    denominator[-1] -= (1 - loop.leak) * (1 - a)
    return (1 - a) / (1 - p) * np.array([1, -p]), denominator


def kicks(gain, loop, orbits):
    """u = -C K y for a whole record of orbits, one a row."""
    fraction = any_controller(loop) if loop.target.sections else controller_polynomials(loop)
    return -lfilter(*fraction, orbits @ gain.T, axis=0)


def any_controller(loop):
    """C again, from the polynomials of any two filters. It needs poles that are well apart."""
    (t_top, t_bottom), (g_top, g_bottom) = loop.target.polynomials(), loop.actuator.polynomials()
    lag = loop.delay + 1
    top = np.convolve(t_top[lag:], g_bottom)
    return top, np.convolve(g_top[lag:], t_bottom - (1 - loop.leak) * t_top)


def closed_loop_radius(response, gain, loop):
    """From the state matrix of v[k+1] = a v[k] - (1-a) (K R - (1-leak) I) v[k-d]."""
    a, _ = poles(loop)
    n = len(gain)
    state = np.eye(n * (loop.delay + 1), k=-n)
    state[:n, :n] = a * np.eye(n)
    state[:n, -n:] -= (1 - a) * (gain @ response - (1 - loop.leak) * np.eye(n))
    return np.abs(np.linalg.eigvals(state)).max()


def regularised_inverse(response, regularisation):
    if regularisation == 0:
        return np.linalg.pinv(response, rcond=1e-12)
    damping = (regularisation * np.linalg.norm(response, 2)) ** 2
    return np.linalg.solve(response.T @ response + damping * np.eye(response.shape[1]), response.T)


def open_loop(loop, hz):
    if loop.reject_hz:
        (target,) = target_with_lines(loop, hz)
        return target / (1 - (1 - loop.leak) * target)
    _, p = poles(loop)
    back = np.exp(-2j * np.pi * hz / loop.sample_hz)
    return (1 - p) * back ** (loop.delay + 1) / (1 - p * back) * controller(loop, hz)


def sensitivity(response, gain, loop, hz):
    return np.linalg.inv(np.eye(len(response)) + open_loop(loop, hz) * (response @ gain))


def closed_loop_poles(response, gain, loop):
    """The roots of each eigenvalue's polynomial, for a loop that rejects no line."""
    (a, _), (_, polynomial) = poles(loop), controller_polynomials(loop)
    last = np.eye(len(polynomial))[-1] * (1 - a)
    eigenvalues = np.linalg.eigvals(gain @ response)
    return np.concatenate([np.roots(polynomial + last * one) for one in eigenvalues])


def pole_radius(response, gain, loop):
    return np.abs(closed_loop_poles(response, gain, loop)).max()


def sweep_hz(response, gain, loop, count=80):
    """From far below the leak's corner, and across each pole that rings."""
    roots = closed_loop_poles(response, gain, replace(loop, reject_hz=()))
    angles, widths = np.angle(roots), 1 - np.abs(roots)
    rings = (angles > 3 * widths) & (widths < 0.05)  # The grid shows broader ones.
    across = (angles[rings, None] + np.outer(widths[rings], [-0.5, 0, 0.5])) / (2 * np.pi)
    grids = np.geomspace(1e-11, 1e-3, count // 2), np.geomspace(1e-3, 0.5, count // 2), across.flat
    return loop.sample_hz * np.unique(np.minimum(np.concatenate(grids), 0.5).round(18))


def highest(curve, hz):
    """On these frequencies, and then between the neighbours of the best."""
    values = [curve(one) for one in hz]
    at = int(np.argmax(values))
    bounds = np.log([hz[max(at - 1, 0)], hz[min(at + 1, len(hz) - 1)]])
    found = minimize_scalar(lambda x: -curve(np.exp(x)), bounds=bounds, options={"xatol": 1e-4})
    return max(values[at], -found.fun)


def kicks_db(response, gain, loop, hz):
    """What is left of the orbit of random kicks."""
    left = np.linalg.norm(sensitivity(response, gain, loop, hz) @ response)
    return 20 * np.log10(left / np.linalg.norm(response))


def peak_db(response, gain, loop, count=80):
    def worst(hz):
        matrix = sensitivity(response, gain, loop, hz)
        return 10 * np.log10(np.linalg.eigvalsh(matrix @ matrix.conj().T)[-1])

    return highest(worst, sweep_hz(response, gain, loop, count))


def loss_db(response, gain, loop, regularisation, count=80):
    """The dense loop is a scalar one for each singular value, and 1 for any other orbit."""
    sigma = np.linalg.svdvals(response)
    sigma = sigma[sigma > 1e-12 * sigma[0]]
    modes = sigma**2 / (sigma**2 + (regularisation * sigma[0]) ** 2)

    def dense(hz):
        return 1 / np.abs(1 + open_loop(loop, hz) * modes)

    def kicks(hz):
        best = 20 * np.log10(np.linalg.norm(sigma * dense(hz)) / np.linalg.norm(sigma))
        return kicks_db(response, gain, loop, hz) - max(best, -50)

    grid = sweep_hz(response, gain, loop, count)
    dense_peak = highest(lambda hz: dense(hz).max(initial=len(modes) < len(response)), grid)
    rise = peak_db(response, gain, loop, count) - 20 * np.log10(dense_peak)
    return max(rise, highest(kicks, grid))


def controller(loop, hz):
    """The scalar that multiplies K, from the readings to the kicks."""
    back = np.exp(-2j * np.pi * hz / loop.sample_hz)
    return np.divide(*(np.polyval(part[::-1], back) for part in controller_polynomials(loop)))


def group_average(matrix, generators):
    """The mean of P A Q over the whole group that the pairs of permutation matrices generate."""
    identity = tuple(np.eye(side, dtype=int) for side in matrix.shape)
    group, frontier = {}, [identity]
    while frontier:
        left, right = frontier.pop()
        key = left.tobytes() + right.tobytes()
        if key not in group:
            group[key] = left.T @ matrix @ right
            frontier += [(left @ rows, right @ columns) for rows, columns in generators]
    return np.mean(list(group.values()), axis=0)


def target_with_lines(loop, hz):
    """T as docs/explanations/loop.md gives it, from complex residues."""
    a, _ = poles(loop)
    lines, widths = np.array(list(loop.line_widths.items())).T

    def plain(z):
        return (1 - a) / (z - a) / z**loop.delay

    def on_plane(complex_hz):
        return np.exp(2j * np.pi * complex_hz / loop.sample_hz)

    turn = 2 / 3 * np.angle(1 - (1 - loop.leak) * plain(on_plane(lines)))
    notches = on_plane(lines + 0.03j * widths)
    resonances = on_plane(lines + widths * (1j - np.tan(turn)))
    notches, resonances = (np.r_[z, z.conj()] for z in (notches, resonances))

    def terms(z):
        return (z[:, None] - 1) / (z[:, None] - resonances)

    residues = np.linalg.solve(terms(notches), 1 / ((1 - loop.leak) * plain(notches)) - 1)
    z = on_plane(np.atleast_1d(hz))
    return plain(z) * (1 + terms(z) @ residues)
