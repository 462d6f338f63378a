import numpy as np
import pytest
from problems import histogram

import gpunfold

EDGES, RECO = np.linspace(0, 1, 7), np.linspace(0, 1, 17)


def events(rng, count):
    truth = rng.exponential(0.7, count) - 0.2
    return truth, truth + rng.normal(0, 0.06, count)


def simulated(sample, shift=0.0, weights=None, **options):
    truth, reco = sample
    wide = [np.concatenate([[-9], edges, [99]]) for edges in (RECO, EDGES)]
    cells = np.histogram2d(reco + shift, truth, wide, weights=weights)[0]
    return gpunfold.problem_from_simulation(
        histogram(cells, RECO, EDGES, flow=True), truth_axis="y", **options
    )


def is_flagged(sample, varied):
    source = simulated(
        sample, systematics={"s": gpunfold.Systematic(up=varied)}
    ).internal.systematics["s"]
    return any(remark.code == "noisy_variation" for remark in source.sides["up"].remarks)


@pytest.mark.parametrize("count", [5000, 100_000])
def test_noise_is_flagged_and_a_real_change_is_not(count):
    rng, flags = np.random.default_rng(count), []
    for _ in range(25):
        sample, size = events(rng, count), 10 / np.sqrt(count)
        varied = [
            simulated(events(rng, count)),
            simulated(sample, shift=size / 30),
            simulated(events(rng, count), shift=1.5 * size),
            simulated(sample, weights=np.exp(0.05 * sample[1]) * (1 + 0.1 * (sample[1] > 0))),
        ]
        flags.append([is_flagged(sample, other) for other in varied])
    independent, migrated, shifted, reweighted = np.mean(flags, axis=0)
    assert min(independent, migrated) >= 0.8
    assert max(shifted, reweighted) <= 0.12


def test_smoothing_brings_a_shift_nearer_to_that_of_a_large_simulation():
    rng, method = np.random.default_rng(0), gpunfold.MaximumLikelihood(likelihood="gaussian")
    data = np.histogram(events(rng, 100_000)[1], RECO)[0]

    def relative_shift(sample, other, smooth):
        source = gpunfold.Systematic(up=simulated(other, shift=0.01), smooth=smooth)
        result = gpunfold.unfold(simulated(sample, systematics={"s": source}), data, method=method)
        assert not (smooth and any("mostly simulation noise" in text for text in result.warnings))
        return result.shifts["s"] / result.values

    large = events(rng, 2_000_000)
    true, pairs = (
        relative_shift(large, large, False),
        [(events(rng, 30_000), events(rng, 30_000)) for _ in range(20)],
    )
    raw, smoothed = (
        np.array([relative_shift(*pair, flag) for pair in pairs]) - true for flag in (False, True)
    )
    assert np.mean(smoothed**2) < 0.6 * np.mean(raw**2)
    assert abs(smoothed.mean()) < 0.15 * abs(true.mean())
    np.testing.assert_allclose(
        relative_shift(large, large, True), true, atol=0.15 * abs(true.mean())
    )
