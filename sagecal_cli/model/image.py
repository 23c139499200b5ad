"""The provider of model images, by degridding with ducc0 or by summing their pixels.

Both give, with no smearing, horizon or beam, since an imager's model is already apparent,

    c(row, ν) = Σ_pixel flux(ν) · exp(+2πi·(u·l + v·m + w·(n − 1))·ν/c)

Degridding pays for a Fourier transform of its whole box in every piece, however few pixels have
flux, and a sum pays for each of those in every sample. A cleaned image is mostly empty, with a few
crowded places. So the pixels are put in a tree of boxes, and each piece degrids the boxes for which
that is cheaper, and sums the rest. The choice follows from the data alone, and each call of ducc0
has one thread, so that the result does not depend on the machine's resources.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.events import Notice, warning
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.kernels import predict_inputs as inputs
from sagecal_cli.kernels.predict import SampleLayout, padded, sum_sources
from sagecal_cli.kernels.runtime import in_parallel, thread_count
from sagecal_cli.model.catalogue import PORTION_BYTES, STOKES_OF_PAULI
from sagecal_cli.model.contract import Provider
from sagecal_cli.sky.coordinates import local_axes
from sagecal_cli.sky.image import ModelImage

#: The degridder's error, relative to the rms of the visibilities: about its best in float32.
_ACCURACY = 2e-5
_MOST_OVERSAMPLING = 2.0
#: The sides of the boxes that are degridded, in pixels. The largest bounds the memory.
_LEAST_SIDE, _MOST_SIDE = 32, 2048
#: Fewer pixels than this are always quicker to sum.
_FEW_PIXELS = 256
#: Nanoseconds, roughly: to sum a pixel in a sample, and for each further term; to degrid a sample;
#: and to transform a box's pixel in one w-plane.
_SUM_NS, _TERM_NS, _SAMPLE_NS, _TRANSFORM_NS = 0.35, 0.14, 300.0, 25.0
_LEAST_W_PLANES = 8
_ROWS_PER_TASK = 2048


class _PixelBox(NamedTuple):
    """Some ``pixels``, within ``size`` (2,) from ``corner`` (2,). n varies by ``depth`` in it."""

    pixels: slice
    corner: np.ndarray
    size: np.ndarray
    depth: float
    quarters: "list[_PixelBox]"


class ImageProvider:
    """One direction: the ``pixels`` of an image."""

    #: As with a model column, its polarisation is that of the data, however the feeds turned.
    is_apparent = True

    def __init__(self, image: ModelImage, pixels: np.ndarray, observation: Observation) -> None:
        import_extra("ducc0", "images", "A model image")
        self._image, self._pixels = image, pixels.copy()
        self._root = self._box(0, len(pixels))
        self._axes = local_axes(*observation.phase_centre_rad)
        self._turn = self._axes @ local_axes(*image.centre_rad).T
        filled = [s for k, s in enumerate(image.stokes) if image.flux_jy[:, k, pixels].any()]
        stokes = STOKES_OF_PAULI[observation.feed]
        pauli = np.flatnonzero(np.isin(stokes, [0, *filled])).astype(np.int32)
        self._stokes = image.stokes.searchsorted(stokes[pauli])
        self.terms = Terms(np.zeros_like(pauli), pauli)
        self.held_bytes = len(pixels) * (16 + image.flux_jy[..., 0].nbytes)

    def _box(self, start: int, stop: int) -> _PixelBox:
        """Return the tree of a range of the pixels, and sort them so that each box has a range."""
        image, pixels = self._image, self._pixels[start:stop]
        xy = image.xy[pixels]
        corner = xy.min(axis=0)
        extent = xy.max(axis=0) - corner + 1
        size = np.maximum(extent + extent % 2, _LEAST_SIDE)
        lm = image.origin_lm + np.array([corner, corner + size]) * image.step_lm
        squares = np.array([np.where(lm[0] * lm[1] > 0, (lm**2).min(0), 0), (lm**2).max(0)])
        depth = np.ptp(np.sqrt(np.maximum(1 - squares.sum(axis=1), 0)))
        quarters = []
        if len(pixels) > _FEW_PIXELS and extent.max() > 4 * _LEAST_SIDE:
            quarter = ((xy - corner >= extent / 2) @ [1, 2]).astype(np.int8)
            pixels[:] = pixels[np.argsort(quarter, kind="stable")]
            edges = np.unique(start + np.cumsum([0, *np.bincount(quarter)])).tolist()
            quarters = list(map(self._box, edges[:-1], edges[1:]))
        return _PixelBox(slice(start, stop), corner, size, float(depth), quarters)

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        sampling = layout.sampling
        weights = self._image.weights(sampling.freq_hz)
        boxes, is_summed = self.boxes_to_degrid(sampling), np.ones(len(self._pixels), bool)
        out[:] = 0
        if boxes:
            self._degrid(boxes, sampling, weights, out)
        for box in boxes:
            is_summed[box.pixels] = False
        unsmeared = SampleLayout(sampling, "none", layout.station_count)
        summed = self._pixels[is_summed]
        count = max(PORTION_BYTES // (400 + 8 * len(self.terms) * sum(weights.shape)), 1)
        for start in range(0, len(summed), count):
            self._sum(summed[start : start + count], unsmeared, weights, out)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        # ducc0's grid of complex64, and the box with ducc0's copies of it.
        pixel_count = int(np.minimum(self._root.size, _MOST_SIDE).prod())
        grid = pixel_count * int(8 * _MOST_OVERSAMPLING**2 + 8) * (len(self._pixels) > _FEW_PIXELS)
        tasks = min(thread_count(), len(self.terms) * len(self._image.freq_hz))
        return PORTION_BYTES + tasks * grid + (40 + 16 * len(self.terms)) * row_count * chan_count

    def boxes_to_degrid(self, sampling: Sampling) -> list[_PixelBox]:
        """Return the boxes that make the whole cheapest, if all other pixels are summed."""
        weights, term_count = self._image.weights(sampling.freq_hz), len(self.terms)
        row_count, chan_count = sampling.shape
        pixel_ns = row_count * chan_count * (_SUM_NS + _TERM_NS * (term_count - 1))
        box_ns = term_count * row_count * np.count_nonzero(weights) * _SAMPLE_NS
        plane_ns = term_count * weights.any(axis=1).sum() * _TRANSFORM_NS
        w_m = np.abs(sampling.uvw_m @ self._turn[:, 2]).max()
        w_reach = w_m * sampling.freq_hz[-1] / SPEED_OF_LIGHT_M_S

        def cheapest(box: _PixelBox) -> tuple[float, list[_PixelBox]]:
            ways: list[tuple[float, list[_PixelBox]]] = []
            ways.append(((box.pixels.stop - box.pixels.start) * pixel_ns, []))
            if ways[0][0] < box_ns:
                return ways[0]
            if box.size.max() <= _MOST_SIDE:
                w_planes = _LEAST_W_PLANES + 1.5 * w_reach * box.depth
                ways.append((box_ns + plane_ns * w_planes * box.size.prod(), [box]))
            if parts := list(map(cheapest, box.quarters)):
                ways.append((sum(ns for ns, _ in parts), [b for _, some in parts for b in some]))
            return min(ways, key=lambda way: way[0])

        return cheapest(self._root)[1]

    def _degrid(
        self, boxes: list[_PixelBox], sampling: Sampling, weights: np.ndarray, out: np.ndarray
    ) -> None:
        from ducc0.wgridder import dirty2vis

        image, uvw_m = self._image, sampling.uvw_m @ self._turn
        # ducc0 sums exp(−2πi·(u·x + v·y − w·(n − 1))), where x and y rise with the pixel's index.
        signs = np.sign(image.step_lm)
        flipped_m = uvw_m * [*-signs, 1]
        vis = np.zeros((len(self.terms), *sampling.shape), np.complex64)
        planes = np.flatnonzero(weights.any(axis=1))
        # Spectral terms add to the same channels, so one task takes them all, in order.
        groups = [planes] if image.is_series else planes[:, None]
        tasks = [(term, group) for term in range(len(self.terms)) for group in groups]

        def add(term: int, plane: int, box: _PixelBox) -> None:
            pixels, used = self._pixels[box.pixels], np.flatnonzero(weights[plane])
            channels = slice(used[0], used[-1] + 1)
            dense = np.zeros(box.size, np.float32)
            x, y = (image.xy[pixels] - box.corner).T
            dense[x, y] = image.flux_jy[plane, self._stokes[term], pixels]
            middle = signs * (image.origin_lm + (box.corner + box.size // 2) * image.step_lm)
            vis[term, :, channels] += weights[plane, channels] * dirty2vis(
                uvw=flipped_m,
                freq=sampling.freq_hz[channels],
                dirty=dense,
                pixsize_x=abs(image.step_lm[0]),
                pixsize_y=abs(image.step_lm[1]),
                center_x=middle[0],
                center_y=middle[1],
                epsilon=_ACCURACY,
                sigma_max=_MOST_OVERSAMPLING,
                do_wgridding=True,
                divide_by_n=False,
                nthreads=1,
            )

        def work(start: int, _: int) -> None:
            term, group = tasks[start]
            for plane in group:
                for box in boxes:
                    add(term, int(plane), box)

        in_parallel(work, len(tasks), 1)
        # From the image's centre to the phase centre, unless that is less than float32 can show.
        turn = 2j * np.pi * (uvw_m[:, 2] - sampling.uvw_m[:, 2]) / SPEED_OF_LIGHT_M_S
        if np.abs(turn).max() * sampling.freq_hz[-1] > 1e-7:
            vis *= np.exp(np.outer(turn, sampling.freq_hz))
        out[:, 0], out[:, 1] = vis.real.swapaxes(1, 2), vis.imag.swapaxes(1, 2)

    def _sum(
        self, pixels: np.ndarray, layout: SampleLayout, weights: np.ndarray, out: np.ndarray
    ) -> None:
        """Add pixels to ``out`` as point sources."""
        vectors = np.zeros((len(pixels), 4, 3))
        vectors[:, inputs.DELAY] = (self._image.directions(pixels) - self._axes[2]) @ self._axes.T
        traits = np.tile(inputs.POINT_TRAITS, (len(pixels), 1))
        traits[:, inputs.TERM_COUNT] = len(self.terms)
        planes = self._image.flux_jy[:, :, pixels][:, self._stokes]
        flux_jy = np.ascontiguousarray(np.einsum("pts,pc->sct", planes, weights))
        groups = np.array([[0, len(pixels), 0, len(self.terms), True]])
        listed = inputs.SourceList(groups, vectors, traits, flux_jy)
        given = layout.rows, layout.channels, listed, inputs.Tables()
        in_parallel(
            lambda start, stop: sum_sources(given, start, stop, out),
            layout.sampling.shape[0],
            padded(_ROWS_PER_TASK),
        )


class Unsmeared:
    """Pixels that go through a beam as point sources. Their fluxes hold the smearing already."""

    def __init__(self, points: Provider, point_bytes: int) -> None:
        self._points, self.terms = points, points.terms
        self.held_bytes = points.held_bytes + point_bytes

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        self._points.fill(SampleLayout(layout.sampling, "none", layout.station_count), models, out)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        return self._points.memory_bytes(row_count, chan_count)


def image_notices(
    image: ModelImage, observation: Observation, has_beam: bool, is_intrinsic: bool
) -> Iterator[Notice]:
    """Say where an image is not for the data's frequencies, and if it may lack a beam."""
    beyond = image.beyond_hz(observation.freq_hz).min(axis=0) > observation.width_hz / 2
    if beyond.any() and image.freq_hz.all() and not image.is_series:
        low, high = (image.freq_hz + np.outer([-0.5, 0.5], image.width_hz))[[0, 1], [0, -1]] / 1e6
        text = (
            f"{image.name}: {beyond.sum()} of the data's channels, such as that at "
            f"{observation.freq_hz[beyond][0] / 1e6:g} MHz, have no image of their own between "
            f"{low:g} and {high:g} MHz, and take the nearest. Check that no file is missing."
        )
        yield warning("image-lacks-channels", text, file=image.name, count=int(beyond.sum()))
    if has_beam and is_intrinsic:
        return
    if has_beam:
        text = (
            f"{image.name} is taken as the apparent sky, and gets no beam. If the beam has been "
            "divided out of it, give --image-flux intrinsic."
        )
        yield warning("image-without-beam", text, file=image.name)
    elif image.name.endswith(("-pb.fits", "-fpb.fits")):
        text = (
            f"{image.name}: by its name the beam has been divided out of it, and none is put back. "
            "Give the model without -pb, or --image-flux intrinsic and a --beam-model."
        )
        yield warning("image-without-beam", text, file=image.name)
