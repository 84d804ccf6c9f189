"""Known answers: long independent runs of the published studies, and MA(2) by quadrature.

The observed summaries are those of the data of Picchini, Simola and Corander (2023).
"""

import numpy as np
from scipy.special import softmax

G_AND_K_SUMMARIES = np.array([3.06543543459, 1.81031304739, 0.450349806869, 1.7431439264])
G_AND_K_MEAN = np.array([3.0648, 1.1217, 1.9117, 0.50518])
G_AND_K_COVARIANCE = np.array(
    [
        [0.0020169, 0.002324, -0.0040327, -0.0012805],
        [0.002324, 0.011559, 0.0086241, -0.0089405],
        [-0.0040327, 0.0086241, 0.046393, -0.003308],
        [-0.0012805, -0.0089405, -0.003308, 0.012157],
    ]
)
SUPERNOVA_SUMMARIES = np.array([
    41.018643, 41.177416, 41.327506, 41.469841, 41.605208, 41.734273, 41.857611, 41.975718,
    42.089026, 42.197916, 42.302722, 42.403741, 42.501239, 42.595452, 42.686595, 42.77486,
    42.860421, 42.943438, 43.024056, 43.102407,
])  # fmt: skip
BOOM_BUST_SUMMARIES = np.array([
    19.164, 351.109542169, 1.17089140745, 3.63636397609, -0.0562248995984, 368.448438917,
    -2.18143842535, 7.50884509362, 1.19745909299, 0.238022442433, -0.677137663961, 3.45386926885,
])  # fmt: skip
ALPHA_STABLE_SUMMARIES = np.array([6.01523933362, 0.584766296563, 2.0940700483, 4.21640316142])

# Each parameter's posterior (mean, sd).
G_AND_K = {
    "A": (3.0648, 0.044489),
    "B": (1.1213, 0.10556),
    "g": (1.9083, 0.22333),
    "k": (0.50505, 0.10786),
}
SUPERNOVA = {"Omega_m": (0.31145, 0.092675), "w0": (-1.0282, 0.24735)}
BOOM_BUST = {
    "r": (0.38309, 0.020892),
    "kappa": (49.756, 1.1384),
    "alpha": (0.099578, 0.008452),
    "beta": (0.16613, 0.057364),
}
ALPHA_STABLE = {
    "alpha": (1.028, 0.061041),
    "beta": (0.52095, 0.090506),
    "gamma": (0.91159, 0.080497),
    "delta": (0.043269, 0.99723),
}
# Of the real toads, from the chain that Frazier, Nott, Drovandi and Kohn published.
TOAD = {"alpha": (1.672, 0.100), "gamma": (33.86, 2.51), "p0": (0.609, 0.027)}
COVARIANCES = {
    "g-and-k": [
        [0.0019793, 0.0022514, -0.0039262, -0.0012699],
        [0.0022514, 0.011142, 0.0090066, -0.0086481],
        [-0.0039262, 0.0090066, 0.049877, -0.0033938],
        [-0.0012699, -0.0086481, -0.0033938, 0.011634],
    ],
    "supernova": [[0.0085886, -0.01807], [-0.01807, 0.061182]],
    "boom-bust": [
        [0.00043646, 0.00085477, -1.3839e-05, -0.00035052],
        [0.00085477, 1.2961, -0.0009543, -0.0068893],
        [-1.3839e-05, -0.0009543, 7.1437e-05, -7.6779e-05],
        [-0.00035052, -0.0068893, -7.6779e-05, 0.0032906],
    ],
    "alpha-stable": [
        [0.003726, -0.00066503, 0.0025267, 0.0026815],
        [-0.00066503, 0.0081913, -0.0017448, -0.00011477],
        [0.0025267, -0.0017448, 0.0064798, 0.0014947],
        [0.0026815, -0.00011477, 0.0014947, 0.99447],
    ],
}


def ma2_series() -> np.ndarray:
    """Fifty values at θ = (0.6, 0.2)."""
    z = np.random.default_rng(5).standard_normal(52)
    return z[2:] + 0.6 * z[1:-1] + 0.2 * z[:-2]


def ma2_draws(series: np.ndarray, count: int) -> np.ndarray:
    """Draws from the exact posterior, under the uniform prior on the triangle."""
    first, second = np.meshgrid(np.arange(-1.99, 2, 0.02), np.arange(-0.995, 1, 0.02))
    inside = second > np.abs(first) - 1
    points, size = np.column_stack([first[inside], second[inside]]), len(series)
    values = []
    for theta1, theta2 in points:
        loading = np.eye(size, size + 2, 2) + theta1 * np.eye(size, size + 2, 1)
        loading += theta2 * np.eye(size, size + 2)
        factor = np.linalg.cholesky(loading @ loading.T)
        whitened = np.linalg.solve(factor, series)
        values.append(-np.log(np.diag(factor)).sum() - whitened @ whitened / 2)
    return points[np.random.default_rng(0).choice(len(points), count, p=softmax(values))]
