"""Whole analyses made from events, with their features combined at random.

The simulation is wrong as real ones are: its spectrum differs from nature's, and its detector is
off by the systematics that the analysis declares.
"""

from dataclasses import dataclass, field, replace

import hist
import numpy as np

import gpunfold

NAMES = ("a", "b")
SHIFT, BACKGROUND_ERROR, LUMINOSITY_ERROR = 0.004, 0.1, 0.02


def _falling(rng, size, change):
    return rng.exponential(0.3 * (1 + change), size) - 0.1


def _peak(rng, size, change):
    peak = rng.normal(0.45 + 0.1 * change, 0.1 * (1 + change), size)
    return np.where(rng.random(size) < 0.7, peak, rng.uniform(-0.1, 1.1, size))


def _end_point(rng, size, change):
    return rng.beta(1.2, 3 * (1 + change), size)


def _threshold(rng, size, change):
    return rng.gamma(2.5, 0.14 * (1 + change), size)


@dataclass(frozen=True)
class Analysis:
    """Each variable is reported from 0 to 1, in its `unit`. The last fields only restate it."""

    seed: int
    spectra: tuple
    n_bins: tuple
    fineness: int
    resolution: float
    events: int
    simulated: int
    weighted: bool
    fakes: bool
    background: bool
    systematics: tuple
    channels: tuple
    marginalise: bool
    method: str
    unit: float = 1.0
    weight_unit: float = 1.0
    swapped: bool = False
    samples: dict = field(default_factory=dict, repr=False)

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([0, seed])

        def one_of(*options):
            return options[rng.integers(len(options))]

        n_axes, events = one_of(1, 1, 2), one_of(1_000, 10_000, 50_000)
        method = one_of("log_gp", "log_gp", "log_gp", "iterative", "maximum_likelihood")
        return cls(
            seed=seed,
            spectra=tuple(one_of(_falling, _peak, _end_point, _threshold) for _ in range(n_axes)),
            n_bins=(one_of(4, 6, 10),) if n_axes == 1 else (one_of(3, 4), 3),
            fineness=one_of(1, 1, 2),
            resolution=one_of(0.02, 0.04, 0.07),
            events=events,
            simulated=events * one_of(2, 8),
            weighted=one_of(False, True),
            fakes=one_of(False, True),
            background=one_of(False, True),
            systematics=one_of((), ("lumi",), ("scale",), ("scale", "lumi")),
            channels=one_of(("e",), ("e",), ("e", "mu")),
            marginalise=method == "log_gp" and one_of(False, False, True),
            method=method,
        )

    def restated(self, **changes):
        return replace(self, **changes)

    def sample(self, kind, channel):
        """The events of "mc", "data", "background" or "background_mc", as columns by name."""
        if (kind, channel) not in self.samples:
            self.samples[kind, channel] = self._generated(kind, channel)
        return self.samples[kind, channel]

    def _generated(self, kind, channel):
        nature = np.random.default_rng([1, self.seed])
        _, scale, lumi, rate = nature.normal(size=4)
        rng = np.random.default_rng([2, self.seed, *(kind + channel).encode()])
        size = {"mc": self.simulated, "background_mc": self.events}.get(kind)
        if kind == "data":
            size = rng.poisson(self.events * (1 + self._declared("lumi") * LUMINOSITY_ERROR * lumi))
        elif kind == "background":
            size = rng.poisson(0.1 * self.events * (1 + BACKGROUND_ERROR * rate))
        truth = self._truths(rng, size, kind == "data")
        if kind.startswith("background"):
            truth = rng.uniform(-0.2, 1.2, truth.shape)
        sigma = self.resolution * (1.5 if channel == "mu" else 1) * (0.8 + 0.4 * np.abs(truth))
        reco = truth + sigma * rng.standard_t(8, truth.shape)
        reco[0] += SHIFT * scale * (kind == "data" and self._declared("scale"))
        found = rng.random(size) < 0.5 + 0.3 * truth[0].clip(0, 1)
        fiducial = rng.random(size) > 0.1 * self.fakes
        weight = np.ones(size)
        if kind == "mc" and self.weighted:
            weight = rng.lognormal(0, 0.3, size) * np.where(rng.random(size) < 0.03, -1, 1)
        if kind == "background_mc":
            weight *= 0.1
        return {"truth": truth, "reco": reco, "found": found, "fiducial": fiducial, "w": weight}

    def _declared(self, name):
        return name in self.systematics

    def _truths(self, rng, size, is_nature):
        change = 0.1 * np.random.default_rng([1, self.seed]).normal() * is_nature
        return np.array([spectrum(rng, size, change) for spectrum in self.spectra])

    def edges(self, parts=1):
        return [self.unit * np.linspace(0, 1, parts * count + 1) for count in self.n_bins]

    def _filled(self, levels, events, which, shift=0.0):
        """A histogram with the axes of the `levels`, which gives each one's parts of a bin."""
        axes, columns = [], []
        for level, parts in levels.items():
            values = events[level] + (level == "reco") * shift * np.eye(len(self.n_bins))[:, :1]
            order = slice(None, None, -1 if self.swapped else 1)
            named = zip(self.edges(parts), NAMES, self.unit * values, strict=False)
            for edges, name, column in list(named)[order]:
                axes.append(hist.axis.Variable(edges, name=f"{level}_{name}"))
                columns.append(column[which])
        filled = hist.Hist(*axes, storage=hist.storage.Weight())
        return filled.fill(*columns, weight=events["w"][which])

    def histograms(self, channel, shift=0.0):
        mc = self.sample("mc", channel)
        mc = mc | {"w": self.weight_unit * mc["w"]}
        reco, truth = {"reco": 2}, {"truth": self.fineness}
        return {
            "migration": self._filled(reco | truth, mc, mc["found"] & mc["fiducial"], shift),
            "mc_truth": self._filled(truth, mc, mc["fiducial"]),
            "mc_reco": self._filled(reco, mc, mc["found"], shift),
        }

    def reco_of(self, kind, channel):
        events = self.sample(kind, channel)
        return self._filled({"reco": 2}, events, events["found"])

    def channel(self, name, shift=0.0, **options):
        if self.background:
            template = self.reco_of("background_mc", name)
            options["background"] = {
                "other": gpunfold.Background(
                    template, uncertainty=BACKGROUND_ERROR, marginalise=self.marginalise
                )
            }
        edges = self.edges()[:: -1 if self.swapped else 1]
        return gpunfold.problem_from_simulation(
            **self.histograms(name, shift),
            truth_axis="y",
            truth_edges=edges if len(edges) > 1 else edges[0],
            **options,
        )

    def problem(self):
        def channels(shift):
            made = {name: self.channel(name, shift) for name in self.channels}
            return made if len(made) > 1 else made[self.channels[0]]

        sources = {}
        for name in self.systematics:
            given = {"normalisation": LUMINOSITY_ERROR}
            if name == "scale":
                given = {"up": channels(SHIFT), "down": channels(-SHIFT)}
            sources[name] = gpunfold.Systematic(**given, marginalise=self.marginalise)
        if len(self.channels) == 1:
            return self.channel(self.channels[0], systematics=sources)
        return gpunfold.problem_from_channels(channels(0.0), systematics=sources)

    def data(self):
        kinds = ["data", "background"][: 1 + self.background]
        data = {name: sum(self.reco_of(kind, name) for kind in kinds) for name in self.channels}
        return data if len(data) > 1 else data[self.channels[0]]

    def result(self):
        return gpunfold.unfold(self.problem(), self.data(), method=self.method)

    def truth(self):
        """Nature's expected events in the reported bins, from many more of them."""
        size = 2_000_000
        values = self._truths(np.random.default_rng([3, self.seed]), size, is_nature=True)
        counts = np.histogramdd(self.unit * values.T, self.edges())[0].ravel()
        return counts * self.events / size * (1 - 0.1 * self.fakes)

    def in_plain_order(self, values):
        """Values of the reported bins, as the analysis has them if its axes are not swapped."""
        return values.reshape(self.n_bins[::-1]).T.ravel() if self.swapped else values
