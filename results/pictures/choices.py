"""Which frames to show, and on what colour scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.results.pictures.lettering import plain_powers
from brinkflow.results.pictures.options import Options

#: Red, green and blue, along the last axis.
Colours = NDArray[np.uint8]


@dataclass(frozen=True)
class Scale:
    """A colour scale from `low` to `high`, for values less a `background`."""

    label: str
    colormap: str
    low: float
    high: float
    is_log: bool = False
    background: float = 0.0

    @classmethod
    def linear(cls, label: str, colormap: str, values: Any) -> "Scale":
        """The scale over these values. If only rounding errors part them, it is far wider."""
        low = float(np.min(values))
        high = float(np.max(values))
        size = max(abs(low), abs(high)) or 1.0
        margin = size / 10 if high - low <= 1e-11 * size else 0.0
        return cls(label, colormap, low - margin, high + margin)

    def shares(self, values: Floats) -> Floats:
        """Each value's place on the scale, from 0 to 1."""
        values = (values - self.background).clip(self.low, self.high)
        if self.is_log:
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def palette(self, count: int) -> Colours:
        """So many colours, evenly spaced along the scale; shape (count, 3)."""
        return colormaps[self.colormap](np.linspace(0, 1, count), bytes=True)[:, :3]

    def colours(self, values: Floats) -> Colours:
        return self.palette(256).take((255.99 * self.shares(values)).astype(np.uint8), axis=0)

    def add_bar(self, figure: Figure, grid: list[Any]) -> None:
        """Put the colour bar beside these axes."""
        norm = (LogNorm if self.is_log else Normalize)(self.low, self.high)
        bar = figure.colorbar(
            ScalarMappable(norm, self.colormap), ax=grid, label=self.label, pad=0.02
        )
        if self.is_log:
            plain_powers(bar.ax.yaxis)


def most_unlike(rows: Floats, count: int, preferred: Sequence[int] = (-1,)) -> list[int]:
    """The indices of at most `count` rows that differ most, by farthest-point sampling.

    The `preferred` rows are taken first, unless they are close to one already taken. It stops when
    no row differs visibly from those taken. Even spacing could miss a pulse, or meet a tide always
    at the same phase.
    """
    taken = set[int]()
    waiting = list(preferred)
    distances = np.full(len(rows), np.inf)  # to the nearest row taken
    visible = 1e-4 * np.linalg.norm(rows, axis=1).max()
    while len(taken) < count and distances.max() > visible:
        waiting = [index for index in waiting if distances[index] >= distances.max() / 10]
        index = waiting.pop(0) % len(rows) if waiting else int(distances.argmax())
        taken.add(index)
        distances = np.minimum(distances, np.linalg.norm(rows - rows[index], axis=1))
    return sorted(taken)


def asked_frames(times: Floats, options: Options) -> list[int]:
    """The indices of the `times` nearest to those of `--times`; none without that option."""
    asked = (time * options.unit_length for time in options.times)
    return sorted({int(abs(times - time).argmin()) for time in asked})


@dataclass(frozen=True)
class Plume:
    """A concentration over time, in enough detail to choose its frames and its scale.

    Attributes:
        name: The name of its field.
        frames, times: The index and the time of each frame that holds the field.
        lows, highs: Its least and its greatest value in each of those frames.
        samples: Its values at some of the nodes; shape (frames, nodes).
    """

    name: str
    frames: Ints
    times: Floats
    lows: Floats
    highs: Floats
    samples: Floats

    def scale(self, options: Options) -> Scale:
        """The colour scale. By default it is logarithmic for a plume that fades.

        A plume fades if, in a fifth of the frames that show it, its peak is below an eighth of the
        highest so far. Peaks count from zero, or from the least value if that is far from zero.
        """
        shown = asked_frames(self.times, options) or slice(None)
        low = self.lows[shown].min()
        high = self.highs[shown].max()
        from_zero = -0.3 * high <= low <= 1e-3 * high or (options.scale == "log" and low > 0)
        background = 0.0 if from_zero else float(low)
        peaks = self.highs[shown] - background
        is_present = peaks > max(1e-5 * peaks.max(), 1e-9 * abs(high))
        has_faded = is_present & (peaks < np.maximum.accumulate(peaks) / 8)
        fades = 5 * has_faded.sum() >= is_present.sum()
        wants_log = options.scale == "log" or (options.scale == "auto" and fades)
        if not (wants_log and is_present.any()):
            return Scale.linear(options.label(self.name, "concentration"), "viridis", [low, high])
        least = np.clip(peaks[is_present].min() / 100, 1e-6 * peaks.max(), 1e-4 * peaks.max())
        words = f"{self.name} above {background:.6g}" if background else self.name
        label = options.label(words, "concentration")
        return Scale(label, "viridis", least, float(peaks.max()), True, background)

    def chosen(self, scale: Scale, count: int, with_blank: bool = False) -> list[int]:
        """At most `count` indices into `frames`: the last, the strongest, and the most unlike.

        A frame is blank if it has almost one colour. `with_blank` allows those, and the first.
        """
        shares = scale.shares(self.samples)
        contrast = np.ptp(np.percentile(shares, (1, 99), axis=1), axis=0)
        if contrast.max() < 0.1:  # the plume is too small for the samples, in all frames
            contrast = scale.shares(self.highs) - scale.shares(self.lows)
        if contrast.max() < 1e-6 and not with_blank:
            return [len(self.frames) - 1]
        candidates = np.flatnonzero((contrast > 0.15 * contrast.max()) | with_blank)
        strongest = int((self.highs - self.lows)[candidates].argmax())
        preferred = [-1, strongest, 0] if with_blank else [-1, strongest]
        return candidates[most_unlike(shares[candidates], count, preferred)].tolist()
