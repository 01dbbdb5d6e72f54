"""Each solver's rule in plain NumPy, with derivatives worked out by hand. Nothing here uses the library.

The problem is f = min(|x|, 1) + mean((y - 2)²) and g = Σ sin(x + y - 2), with z = (x, y).
"""

import numpy as np


def g(z):
    return np.sin(z[0] + z[1:] - 2).sum()


def grad_f(z):
    return np.r_[np.sign(z[0]) * (abs(z[0]) < 1), 2 * (z[1:] - 2) / (len(z) - 1)]


def grad_g(z):
    v = np.cos(z[0] + z[1:] - 2)
    return np.r_[v.sum(), v]


def jacobian_times(z, w):
    product = -np.sin(z[0] + z[1:] - 2) * w
    return np.r_[product.sum(), product]


def tphsd(z, steps, eta0, theta0, a, b, alpha, epsilon, prose):
    points, switches, in_tmg, m = [], [], True, grad_f(z)
    for k in range(steps):
        m = alpha * m + (1 - alpha) * grad_f(z)
        v = grad_g(z)[1:]
        u = jacobian_times(z, v)
        size = np.linalg.norm(v)
        if in_tmg and (np.linalg.norm(u) < epsilon * size or (prose and size > epsilon)):
            in_tmg, epsilon = False, epsilon / 2
            switches.append(k)
        elif not in_tmg and size <= epsilon:
            in_tmg = True
            switches.append(k)
        z = z - eta0 * (k + 1) ** -a * m - theta0 * (k + 1) ** -b * (u if in_tmg else np.r_[0, v])
        points.append(z)
    return np.array(points), switches


def bome(z, steps, upper_step, lower_step, inner_step, inner_steps, barrier, barrier_form, momentum, step_decay):
    rates, velocity = np.r_[upper_step, np.full(len(z) - 1, lower_step)], 0
    for k in range(steps):
        hat = z.copy()
        for _ in range(inner_steps):
            hat[1:] -= inner_step * grad_g(hat)[1:]
        q = grad_g(z)
        q[0] -= grad_g(hat)[0]
        phi = barrier * (q @ q if barrier_form == "gradient" else g(z) - g(hat))
        velocity = momentum * velocity + grad_f(z) + max(0, (phi - grad_f(z) @ q) / (q @ q)) * q
        z = z - rates * (k + 1) ** -step_decay * velocity
        yield z


def meha(z, steps, upper_step, lower_step, inner_step, proximal_weight, penalty, penalty_growth):
    x, y, hat = z[0], z[1:], z[1:]
    for k in range(steps):
        c = penalty * (k + 1) ** penalty_growth
        hat = hat - inner_step * (grad_g(np.r_[x, hat])[1:] + proximal_weight * (hat - y))
        x = x - upper_step * (grad_f(np.r_[x, y])[0] / c + grad_g(np.r_[x, y])[0] - grad_g(np.r_[x, hat])[0])
        y = y - lower_step * (grad_f(np.r_[x, y])[1:] / c + grad_g(np.r_[x, y])[1:] + proximal_weight * (hat - y))
        yield np.r_[x, y]


def f2sa(z, steps, upper_step, lower_step, inner_steps, penalty, penalty_increment):
    x, y, hat = z[0], z[1:], z[1:]
    for _ in range(steps):
        for _ in range(inner_steps):
            hat = hat - lower_step * grad_g(np.r_[x, hat])[1:]
            y = y - lower_step / (1 + penalty) * (grad_f(np.r_[x, y]) + penalty * grad_g(np.r_[x, y]))[1:]
        x = x - upper_step * (grad_f(np.r_[x, y]) + penalty * (grad_g(np.r_[x, y]) - grad_g(np.r_[x, hat])))[0]
        penalty += penalty_increment
        yield np.r_[x, y]


def soba(z, steps, upper_step, lower_step, step_decay):
    multiplier = np.zeros(len(z) - 1)
    for k in range(steps):
        shrink = (k + 1) ** -step_decay
        e = grad_f(z) + jacobian_times(z, multiplier)
        z = z - shrink * np.r_[upper_step * e[0], lower_step * grad_g(z)[1:]]
        multiplier = multiplier - shrink * lower_step * e[1:]
        yield z
