"""An American put under Heston, by explicit Euler steps on central differences.

Nothing is split and the steps are tiny, so that it stays accurate beside the exercise boundary. The
grid is uniform, and suits a variance that stays well below five times today's.
"""

import numpy as np
from numba import njit


def put(*, strike, maturity, spot, rate, dividend_yield, v0, kappa, theta, sigma, rho, fineness):
    """`fineness` is the number of cells below today's variance. The error falls with its square."""
    reach, dv = 3 * np.sqrt(v0 * maturity), v0 / fineness
    # The spots reach from 0.6 of that below today to 1.4 of it above.
    below, dx = round(0.6 * 14 * fineness), reach / (14 * fineness)
    x, v = dx * np.arange(-below, 20 * fineness + 1), dv * np.arange(5 * fineness + 1)
    gain = np.maximum(strike - spot * np.exp(x), 0)
    steps = int(1.2 * maturity * v[-1] * (1 / dx**2 + sigma**2 / dv**2)) + 1
    weights = [
        np.full_like(v, -rate),
        (rate - dividend_yield - v / 2) / (2 * dx),
        v / (2 * dx**2),
        kappa * (theta - v) / (2 * dv),
        sigma**2 * v / (2 * dv**2),
        rho * sigma * v / (4 * dx * dv),
    ]
    return float(_march(gain, np.array(weights).T * (maturity / steps), steps)[fineness + 1, below])


@njit
def _march(gain, weights, steps):
    """Values [variance, spot]. A ghost row at each end of the variance continues a parabola."""
    u = np.ones((len(weights) + 2, 1)) * gain
    new = u.copy()
    for _ in range(steps):
        u[0], u[-1] = 3 * (u[1] - u[2]) + u[3], 3 * (u[-2] - u[-3]) + u[-4]
        for j in range(len(weights)):
            own, by_x, by_xx, by_v, by_vv, mixed = weights[j]
            low, mid, high, out = u[j], u[j + 1], u[j + 2], new[j + 1]
            for i in range(len(gain) - 2):
                left, here, right = mid[i], mid[i + 1], mid[i + 2]
                change = own * here + by_x * (right - left) + by_xx * (right - 2 * here + left)
                change += by_v * (high[i + 1] - low[i + 1])
                change += by_vv * (high[i + 1] - 2 * here + low[i + 1])
                change += mixed * (high[i + 2] - high[i] - low[i + 2] + low[i])
                out[i + 1] = max(here + change, gain[i + 1])
        u, new = new, u
    return u
