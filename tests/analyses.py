"""A measurement with two channels and a control region, for gpunfold and for pyhf."""

from types import SimpleNamespace

import numpy as np
from problems import smearing

import gpunfold

EDGES = np.linspace(0, 1, 6)
X = (EDGES[1:] + EDGES[:-1]) / 2
RECO = {"ee": np.linspace(0, 1, 9), "mumu": np.linspace(0, 1, 8), "emu": np.linspace(0, 1, 4)}
DETECTORS = {"ee": (0.10, 0.3), "mumu": (0.07, 0.5)}


def expectations(events, scale=0.0, slope=0.0):
    """Responses and backgrounds. `scale` moves the detectors, and `slope` tilts the top."""
    responses = {
        name: smearing(EDGES + 0.01 * scale + 0.003 * scale**2, RECO[name], sigma, efficiency)
        for name, (sigma, efficiency) in DETECTORS.items()
    }
    backgrounds = {}
    for name, share in (("ee", 0.05), ("mumu", 0.07), ("emu", 0.1)):
        x, widths = (RECO[name][1:] + RECO[name][:-1]) / 2, np.diff(RECO[name])
        tilt = 1 + (0.15 * slope + 0.05 * slope**2) * (x - 0.3)
        backgrounds[name] = {
            "top": events * share * widths * tilt,
            "qcd": events * 0.03 * widths / (1 + 3 * x),
        }
    return SimpleNamespace(responses=responses, backgrounds=backgrounds)


def channels(events, interpolation="linear", marginalise=False, top="free", **moved):
    model, made = expectations(events, **moved), {}
    for name, own in model.backgrounds.items():
        options = {"marginalise": marginalise, "interpolation": interpolation}
        backgrounds = {
            "top": gpunfold.Background(own["top"], uncertainty=top, **options),
            "qcd": gpunfold.Background(own["qcd"], uncertainty=0.3, **options),
        }
        made[name] = (
            gpunfold.Problem(
                model.responses[name],
                EDGES,
                truth(events) * np.exp(0.3 * X),
                backgrounds,
                reco_edges=RECO[name],
            )
            if name in model.responses
            else gpunfold.control_region(backgrounds, reco_edges=RECO[name])
        )
    return made


def truth(events):
    shape = np.exp(-1.5 * X) + 0.3 * np.exp(-0.5 * ((X - 0.6) / 0.25) ** 2)
    return events * shape / shape.sum()


def problem(events, interpolation="linear", marginalise=True):
    options = {"marginalise": marginalise, "interpolation": interpolation}

    def varied(name):
        up, down = (
            channels(events, interpolation, marginalise, **{name: side}) for side in (1, -1)
        )
        return gpunfold.Systematic(up=up, down=down, **options)

    own = channels(events, interpolation, marginalise)
    ee, lepton = own["ee"].internal, gpunfold.Systematic(normalisation=(0.08, -0.04), **options)
    own["ee"] = gpunfold.Problem(
        own["ee"].response,
        EDGES,
        own["ee"].reference,
        {
            name: gpunfold.Background(b.values, uncertainty="free" if b.free else 0.3, **options)
            for name, b in ee.backgrounds.items()
        },
        reco_edges=RECO["ee"],
        systematics={"electron": lepton},
    )
    systematics = {
        "scale": varied("scale"),
        "slope": varied("slope"),
        "lumi": gpunfold.Systematic(normalisation=0.03, applies_to=["signal", "qcd"], **options),
    }
    return gpunfold.problem_from_channels(own, systematics=systematics)


def expected(events, top=1.4, qcd=0.0, electron=0.0, lumi=0.0, scale=0.0, slope=0.0):
    """Written out from the model's own definition, for any values of its parameters."""
    model, found = expectations(events, scale, slope), {}
    for name, own in model.backgrounds.items():
        found[name] = top * own["top"] + 1.3**qcd * 1.03**lumi * own["qcd"]
        if name in model.responses:
            lepton = (1.08**electron if electron > 0 else 0.96**-electron) if name == "ee" else 1
            found[name] += 1.03**lumi * lepton * model.responses[name] @ truth(events)
    return found


def drawn(rng, events, **parameters):
    return {name: rng.poisson(own) for name, own in expected(events, **parameters).items()}


def pyhf_specification(events):
    """With one signal sample and one factor for each truth bin."""
    nominal, scale = expectations(events), [expectations(events, scale=s) for s in (1, -1)]
    slope, specification = [expectations(events, slope=s) for s in (1, -1)], []

    def factor(name, high, low):
        return {"name": name, "type": "normsys", "data": {"hi": high, "lo": low}}

    def shape(name, high, low):
        return {
            "name": name,
            "type": "histosys",
            "data": {"hi_data": list(high), "lo_data": list(low)},
        }

    def free(name):
        return {"name": name, "type": "normfactor", "data": None}

    for name, own in nominal.backgrounds.items():
        lumi = factor("lumi", 1.03, 1 / 1.03)
        tilts = shape("slope", *(side.backgrounds[name]["top"] for side in slope))
        samples = {
            "top": (own["top"], [free("top"), tilts]),
            "qcd": (own["qcd"], [factor("qcd", 1.3, 1 / 1.3), lumi]),
        }
        for j, size in enumerate(truth(events) if name in DETECTORS else ()):
            modifiers = [
                free(f"mu{j}"),
                lumi,
                shape("scale", *(size * s.responses[name][:, j] for s in scale)),
            ]
            modifiers += [factor("electron", 1.08, 0.96)] * (name == "ee")
            samples[f"signal{j}"] = size * nominal.responses[name][:, j], modifiers
        listed = [{"name": n, "data": list(d), "modifiers": m} for n, (d, m) in samples.items()]
        specification.append({"name": name, "samples": listed})
    return {"channels": specification}
