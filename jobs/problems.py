"""The reference problems. Equation numbers are those of Walter (2016)."""

import numpy as np


def cone(x):
    """Watermark detection (A.12): the cosine of the angle between x and a fixed axis."""
    return np.abs(x[:, 0]) / np.sqrt(np.einsum("ij,ij->i", x, x))


def linear(x):
    """A sum of standard normals, scaled to be one itself."""
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def four_branch(x1, x2):
    """A series system with four failure modes (5.30)."""
    curved = 3 + (x1 - x2) ** 2 / 10 - np.abs(x1 + x2) / np.sqrt(2)
    straight = 6 / np.sqrt(2) - np.abs(x1 - x2)
    return np.minimum(curved, straight)


def oscillator6(mass, k1, k2, yield_displacement, force, duration):
    """An undamped oscillator under a rectangular pulse (5.29)."""
    omega = np.sqrt((k1 + k2) / mass)
    return 3 * yield_displacement - np.abs(2 * force / (k1 + k2) * np.sin(omega * duration / 2))


def oscillator8(mp, ms, kp, ks, zeta_p, zeta_s, capacity, intensity):
    """A damped two-mass oscillator under white noise (A.13).

    The first denominator has omega_s cubed, where the thesis misprints a square.
    """
    omega_p, omega_s = np.sqrt(kp / mp), np.sqrt(ks / ms)
    omega, zeta = (omega_p + omega_s) / 2, (zeta_p + zeta_s) / 2
    tuning = (omega_p - omega_s) / omega
    coupling = zeta * zeta_s / (zeta_p * zeta_s * (4 * zeta**2 + tuning**2) + ms / mp * zeta**2)
    damping = (zeta_p * omega_p**3 + zeta_s * omega_s**3) * omega_p / (4 * zeta * omega**4)
    mean_square = np.pi * intensity / (4 * zeta_s * omega_s**3) * coupling * damping
    return capacity - 3 * ks * np.sqrt(mean_square)


def spike(x, width=0.01):
    """A narrow Gaussian spike on a Gaussian plateau (4.30). The spike holds 100 parts in 101."""
    squares, size = np.einsum("ij,ij->i", x, x), x.shape[1]

    def bump(std):
        return np.exp(-squares / (2 * std**2)) / (np.sqrt(2 * np.pi) * std) ** size

    return 100 * bump(width) + bump(0.1)


def identity(x):
    return x


def double_well_step(x, noise, dt=1.0, a=0.6, b=0.3, inverse_temperature=10):
    """An Euler step of a particle in a potential with wells at x1 = -1 and 1 (3.42)."""
    x1, x2 = x.T
    force = np.column_stack([x1 - x1**3 - a * x1 * x2**2, b * (x2 - x2**3) - a * x1**2 * x2])
    return x + force * dt + np.sqrt(2 * dt / inverse_temperature) * noise


def double_well_coordinate(x):
    return (1 + x[:, 0]) / 2


def vessel(radius, thickness, pressure, duration, young, yield_stress, tap_young, tap_yield_stress):
    """The plastic strain at the tap of a spherical vessel after an internal blast.

    A stand-in for the thesis's finite-element chain (5.3.3), which is not published: it shares
    the inputs, and none of the results. The shell breathes as one elastic, perfectly plastic
    mass under a rectangular pulse, and the tap's share of the strain grows as it is the softer.
    """
    density, poisson = 7850, 0.3
    stiffness = young / (1 - poisson)
    omega = np.sqrt(2 * stiffness / density) / radius
    static_stress = 85e6 * pressure * radius / (2 * thickness)
    peak_stress = 2 * static_stress * np.sin(np.minimum(omega * 1.6e-4 * duration, np.pi) / 2)
    # What the elastic shell cannot store goes into plastic work. Below yield this is negative.
    shell_strain = (peak_stress**2 - yield_stress**2) / (2 * stiffness * yield_stress)
    return 15 * shell_strain * np.sqrt(young / tap_young) * yield_stress / tap_yield_stress


def bumps(x):
    """The example of Bernard et al. (2022), section 5. Its slope stays within 1.61 on [0, 1]."""
    return 0.8 * x - 0.3 + np.exp(-11.534 * x**1.95) + np.exp(-2 * (x - 0.9) ** 2)


def resultant(horizontal, vertical):
    return np.hypot(horizontal, vertical)


def ishigami(x1, x2, x3):
    """The usual test of sensitivity analysis, with a = 7 and b = 0.1."""
    return np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2
