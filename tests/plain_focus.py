"""FMSC and Algorithm 4.1 as the paper writes them: plain NumPy, one set and one tau at a time."""

import itertools

import numpy as np
from scipy import stats


def sample(suspects, n=300, seed=0):
    """Two valid instruments and some strong ones that are slightly invalid; heteroskedastic errors."""
    generator = np.random.default_rng(seed)
    z, w = generator.normal(size=(n, 2 + suspects)), generator.normal(size=n)
    z[:, 2:] += 0.3 * z[:, :1]
    v, e = generator.normal(size=(2, n))
    u = (0.5 * v + e) * np.sqrt(0.5 + 0.5 * z[:, 1] ** 2) + z[:, 2:] @ np.linspace(0.12, -0.05, suspects)
    x = z @ np.r_[0.3, 0.3, np.linspace(0.7, 0.4, suspects)] + 0.4 * w + v
    return 1 + 0.5 * x - 0.8 * w + u, x, z, np.column_stack([np.ones(n), w])


class Focus:
    """The first ``n_valid`` columns of z are valid, and the controls are among them and among x."""

    def __init__(self, y, x, z, n_valid, efficient=False, homoskedastic=False):
        self.y, self.x, self.z, self.n = y, x.reshape(len(y), -1), z, len(y)
        self.efficient, self.homoskedastic, k = efficient, homoskedastic, z.shape[1]
        self.valid, self.suspect = list(range(n_valid)), list(range(n_valid, k))
        self.sets = [
            self.valid + list(extra)
            for size in range(k - n_valid + 1)
            for extra in itertools.combinations(self.suspect, size)
        ]
        self.zx, self.zz = z.T @ self.x / self.n, z.T @ z / self.n
        self.omega = self.covariance(self.two_sls(list(range(k))), center=True)
        self.theta = self.estimate(self.valid)
        self.tau = z[:, n_valid:].T @ (y - self.x @ self.theta) / np.sqrt(self.n)
        self.psi = np.eye(k)[n_valid:] - self.zx[n_valid:] @ self.k_of(self.valid)
        self.tau_variance = self.psi @ self.omega @ self.psi.T

    def covariance(self, theta, center):
        u = self.y - self.x @ theta
        moments = self.z * u[:, None]
        moments = moments - center * moments.mean(0)
        return self.zz * np.mean(u**2) if self.homoskedastic else moments.T @ moments / self.n

    def k_of(self, members, weighting=None):
        if weighting is None:
            weighting = self.omega if self.efficient else self.zz
        weighted = np.linalg.solve(weighting[np.ix_(members, members)], self.zx[members])
        return np.linalg.solve(self.zx[members].T @ weighted, weighted.T) @ np.eye(len(self.zz))[members]

    def two_sls(self, members):
        return self.k_of(members, self.zz) @ self.z.T @ self.y / self.n

    def own_k(self, members):
        return self.k_of(members, self.covariance(self.two_sls(members), True) if self.efficient else self.zz)

    def estimate(self, members):
        return self.own_k(members) @ self.z.T @ self.y / self.n

    def parts(self, gradient):
        """Each set's squared bias and variance."""
        bias = np.outer(self.tau, self.tau) - self.tau_variance
        loadings = [gradient @ self.k_of(members) for members in self.sets]
        table = np.array([[a[self.suspect] @ bias @ a[self.suspect], a @ self.omega @ a] for a in loadings])
        own = gradient @ self.own_k(self.valid)
        table[0, 1] = own @ self.covariance(self.two_sls(self.valid), self.efficient) @ own
        return table

    def fmsc_scores(self, gradient):
        slopes = np.array([gradient @ self.k_of(members) for members in self.sets])
        variances, slopes = np.diag(slopes @ self.omega @ slopes.T), slopes[:, self.suspect]
        constant = variances - np.diag(slopes @ self.tau_variance @ slopes.T)
        return lambda moments: (slopes @ self.psi @ moments) ** 2 + constant[:, None]

    def j_stats(self):
        """A function from draws of the moments to each set's J, and the degrees of freedom."""
        whiteners = []
        for members in self.sets:
            root = np.linalg.inv(np.linalg.cholesky(self.omega[np.ix_(members, members)]))
            basis = np.linalg.qr(root @ self.zx[members], mode="complete")[0][:, self.x.shape[1] :]
            whiteners.append(basis.T @ root @ np.eye(len(self.zz))[members])
        df = np.array([[len(whitener)] for whitener in whiteners])
        return lambda moments: np.array([((w @ moments) ** 2).sum(0) for w in whiteners]), df

    def aic_scores(self):
        j_stats, df = self.j_stats()
        return lambda moments: j_stats(moments) - 2 * df

    def downward_scores(self, level=0.05):
        j_stats, df = self.j_stats()
        critical = stats.chi2.ppf(1 - level, df)

        def scores(moments):
            j = j_stats(moments)
            return np.where(j <= critical, j - 1000 * df, j / critical)

        return scores

    def region(self, delta, count):
        """Many values of tau in its confidence region, a third of them on the edge."""
        q, generator = len(self.tau), np.random.default_rng(1)
        ball = generator.normal(size=(count, q))
        ball *= (np.minimum(1.5 * generator.random(count), 1) ** (1 / q) / np.linalg.norm(ball, axis=1))[
            :, None
        ]
        return (
            self.tau + np.sqrt(stats.chi2.ppf(1 - delta, q)) * ball @ np.linalg.cholesky(self.tau_variance).T
        )

    def error_limits(self, gradient, scores, taus, normals, rank, kappa=None):
        """The least lower and the greatest upper quantile of the estimate's error."""
        loadings = np.array([gradient @ self.k_of(members) for members in self.sets])
        draws, limits = np.linalg.cholesky(self.omega) @ normals, []
        for tau in taus:
            moments = draws + np.r_[np.zeros(len(self.valid)), tau][:, None]
            score = scores(moments)
            if kappa is None:
                weights = score.argmin(0) == np.arange(len(score))[:, None]
            else:
                weights = np.exp(-kappa * (score - score.min(0)) / 2)
            errors = np.sort((weights * (loadings @ moments)).sum(0) / weights.sum(0))
            limits.append([errors[rank - 1], errors[-rank]])
        return np.array([np.min(limits, 0)[0], np.max(limits, 0)[1]]) / np.sqrt(self.n)
