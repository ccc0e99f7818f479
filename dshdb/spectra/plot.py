"""Mirror plots."""

from pathlib import Path

import numpy as np

from dshdb.base import output
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, missing_extra
from dshdb.spectra.engine import encoding, peak_match
from dshdb.spectra.engine.cleaning import QueryParams
from dshdb.spectra.engine.codec import CHANNELS
from dshdb.spectra.engine.hit import SpectrumHit
from dshdb.spectra.engine.model import SpectralModel, parameters_of
from dshdb.spectra.spectrum import Spectrum
from dshdb.spectra.tolerance import UNITS

_COLOURS = "#1f77b4", "#d62728"
_LABELLED = 6  # the strongest matched peaks of each side


def matched_peaks(model: SpectralModel, query: Spectrum, stored: Spectrum, mode: str) -> list[Array]:
    """Return the places of the original peaks that match, in the query and in the stored spectrum."""
    rules = parameters_of(model).encoding.rules(QueryParams(channels=CHANNELS[mode]))
    both = encoding.encode(rules, encoding.pack_peaks([query, stored]))
    matches = peak_match.matches(both.take([0]), both.take([1]))

    def strongest(spectrum: Spectrum, cleaned: Array) -> Array:
        """A cleaned peak may stand for several close ones."""
        distance = np.abs(spectrum.mz - cleaned["position"][:, None] / UNITS)
        close = distance <= np.maximum(2 * cleaned["reach"][:, None] / UNITS, 0.05)
        return np.asarray((close * spectrum.intensity).argmax(1) if len(cleaned) else [], np.int64)

    return [strongest(query, both.entries[matches.query]), strongest(stored, both.entries[matches.stored])]


def mirror(
    path: Path,
    model: SpectralModel,
    query: Spectrum,
    stored: Spectrum,
    mode: str,
    hit: SpectrumHit | None,
) -> None:
    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"{path} must end in .png or .svg")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("plotting", "plot") from None
    figure = Figure((9, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="m/z", ylabel="intensity, % of the base peak", ylim=(-125, 125))
    matched = matched_peaks(model, query, stored, mode)
    for spectrum, marked, colour, sign, role in zip(
        (query, stored), matched, _COLOURS, (1, -1), ("query", "library"), strict=True
    ):
        height = sign * 100 * spectrum.intensity / (spectrum.intensity.max(initial=0) or 1)
        axes.vlines(spectrum.mz, 0, height, colors="0.7", linewidth=1)
        axes.vlines(spectrum.mz[marked], 0, height[marked], colors=colour, linewidth=1.8)
        axes.plot(spectrum.mz[marked], height[marked], "o", color=colour, markersize=3)
        for peak in sorted(marked, key=lambda peak: -spectrum.intensity[peak])[:_LABELLED]:
            place = spectrum.mz[peak], height[peak] + 2 * sign
            axes.text(*place, f"{place[0]:.3f}", size=7, ha="center", va="bottom" if sign > 0 else "top")
        words = [
            spectrum.id,
            spectrum.metadata.get("name"),
            spectrum.precursor_mz and f"precursor {spectrum.precursor_mz:.4f}",
        ]
        caption = f"{role}: " + ", ".join(str(word)[:45] for word in words if word)
        axes.text(
            0.01,
            0.5 + 0.46 * sign,
            caption,
            transform=axes.transAxes,
            color=colour,
            size=9,
            va="center",
            parse_math=False,
        )
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_yticks(range(-100, 101, 50), [str(abs(tick)) for tick in range(-100, 101, 50)])
    scores = f"; score {hit.score:.1f}, entropy {hit.entropy:.3f}, cosine {hit.cosine:.3f}" if hit else ""
    axes.set_title(f"matched peaks, in colour: {len(matched[0])}{scores}", size=10)
    with output.atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=140)
