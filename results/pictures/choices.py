"""Which frames to show, and on what scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from brinkflow.core.arrays import Floats, Ints
from brinkflow.results.pictures.lettering import plain_powers
from brinkflow.results.pictures.options import Options


@dataclass(frozen=True)
class Scale:
    """A colour scale, for values less a `background`."""

    label: str
    colours: str
    low: float
    high: float
    is_log: bool = False
    background: float = 0.0

    @classmethod
    def linear(cls, label: str, colours: str, values: Any) -> "Scale":
        low, high = float(np.min(values)), float(np.max(values))
        size = max(abs(low), abs(high)) or 1.0
        margin = size / 10 * (high - low <= 1e-11 * size)
        return cls(label, colours, low - margin, high + margin)

    def shares(self, values: Floats) -> Floats:
        """From 0 to 1."""
        values = (values - self.background).clip(self.low, self.high)
        if self.is_log:
            return np.log(values / self.low) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def palette(self, count: int = 256) -> Any:
        """Shape (count, 3), in bytes."""
        return colormaps[self.colours](np.linspace(0, 1, count), bytes=True)[:, :3]

    def add_bar(self, figure: Figure, grid: list[Any]) -> None:
        norm = (LogNorm if self.is_log else Normalize)(self.low, self.high)
        bar = figure.colorbar(
            ScalarMappable(norm, self.colours), ax=grid, label=self.label, pad=0.02
        )
        if self.is_log:
            plain_powers(bar.ax.yaxis)


def most_unlike(rows: Floats, count: int, first: Sequence[int] = (-1,)) -> list[int]:
    """Some rows to begin with, and then each time the one farthest from those taken, while it is
    visibly so. Even spacing could miss a pulse, or meet a tide always at the same phase."""
    taken, gaps, wanted = set[int](), np.full(len(rows), np.inf), list(first)
    while len(taken) < count and gaps.max() > 1e-4 * np.linalg.norm(rows, axis=1).max():
        wanted = [index for index in wanted if gaps[index] >= gaps.max() / 10]
        taken.add(index := (wanted.pop(0) if wanted else int(gaps.argmax())) % len(rows))
        gaps = np.minimum(gaps, np.linalg.norm(rows - rows[index], axis=1))
    return sorted(taken)


def nearest(times: Floats, options: Options) -> list[int]:
    """To those that were asked for."""
    return sorted({int(abs(times - time * options.length).argmin()) for time in options.times})


@dataclass(frozen=True)
class Plume:
    """A concentration's course.

    Attributes:
        frames, times, lows, highs: For each frame that holds it.
        samples: Its values at some of the nodes; shape (frames, nodes).
    """

    name: str
    frames: Ints
    times: Floats
    lows: Floats
    highs: Floats
    samples: Floats

    def scale(self, options: Options) -> Scale:
        """Logarithmic if for a fifth of its frames the plume has faded to an eighth."""
        shown = nearest(self.times, options) or slice(None)
        low, high = self.lows[shown].min(), self.highs[shown].max()
        is_level = -0.3 * high <= low <= 1e-3 * high or (options.scale == "log" and low > 0)
        background = 0.0 if is_level else float(low)
        peaks = self.highs[shown] - background
        is_there = peaks > max(1e-5 * peaks.max(), 1e-9 * abs(high))
        has_faded = is_there & (peaks < np.maximum.accumulate(peaks) / 8)
        wants_log = {"auto": 5 * has_faded.sum() >= is_there.sum(), "log": True}.get(options.scale)
        if not (wants_log and is_there.any()):
            return Scale.linear(options.label(self.name, "concentration"), "viridis", [low, high])
        least = np.clip(peaks[is_there].min() / 100, 1e-6 * peaks.max(), 1e-4 * peaks.max())
        label = self.name + f" above {background:.6g}" * bool(background)
        label = options.label(label, "concentration")
        return Scale(label, "viridis", least, float(peaks.max()), True, background)

    def chosen(self, scale: Scale, count: int, with_blank: bool = False) -> list[int]:
        """So many of its frames at most, by their places among them: the last, the strongest, and
        those that differ most. One of a single colour is blank."""
        shares = scale.shares(self.samples)
        contrast = np.ptp(np.percentile(shares, (1, 99), axis=1), axis=0)
        if contrast.max() < 0.1:  # it is small in all frames
            contrast = scale.shares(self.highs) - scale.shares(self.lows)
        if contrast.max() < 1e-6 and not with_blank:
            return [len(self.frames) - 1]
        live = np.flatnonzero((contrast > 0.15 * contrast.max()) | with_blank)
        first = [-1, int((self.highs - self.lows)[live].argmax())] + [0] * with_blank
        return live[most_unlike(shares[live], count, first)].tolist()
