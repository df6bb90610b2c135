"""320-d GIST descriptors of small grey images, after Oliva and Torralba's spatial envelope.

Each image is whitened and contrast-normalised, filtered by 20 Gabor-like filters at three scales,
and each response's magnitude is averaged on a 4×4 grid.
"""

import numpy as np
from scipy import fft

_ORIENTATIONS = (8, 8, 4)  # from the finest scale
_GRID = 4
_PAD = 8
_BATCH = 100


def _frequencies(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Radius in cycles per pixel, and angle, in FFT order."""
    along = fft.fftfreq(side)
    return np.hypot(along[:, None], along), np.arctan2(along[:, None], along)


def _filter_bank(side: int) -> np.ndarray:
    radius, angle = _frequencies(side)
    filters = []
    for scale, count in enumerate(_ORIENTATIONS):
        band = np.exp(-3.5 * (radius / (0.3 / 1.85**scale) - 1) ** 2)
        for direction in np.arange(count) * np.pi / count:
            offset = (angle - direction + np.pi) % (2 * np.pi) - np.pi
            filters.append(band * np.exp(-np.pi / 32 * (count * offset) ** 2))
    return np.array(filters, np.float32)


def _normalised(images: np.ndarray, cutoff: float) -> np.ndarray:
    """Log intensity without its local mean, divided by its local contrast."""
    low_pass = (0.5 ** ((_frequencies(images.shape[-1])[0] / cutoff) ** 2)).astype(np.float32)

    def smooth(planes: np.ndarray) -> np.ndarray:
        return fft.ifft2(fft.fft2(planes) * low_pass).real

    detail = np.log1p(images)
    detail -= smooth(detail)
    return detail / (0.2 + np.sqrt(np.abs(smooth(detail * detail))))


def gist(images: np.ndarray) -> np.ndarray:
    """(n, s, s) grey levels from 0 to 255, with s divisible by 4, to (n, 320) float32."""
    side, inner = images.shape[1], slice(_PAD, -_PAD)
    bank, cell = _filter_bank(side + 2 * _PAD), side // _GRID
    described = []
    for start in range(0, len(images), _BATCH):
        batch = images[start : start + _BATCH].astype(np.float32)
        padded = np.pad(batch, ((0, 0), (_PAD, _PAD), (_PAD, _PAD)), "symmetric")
        spectra = fft.fft2(_normalised(padded, cutoff=4 / side))
        responses = np.abs(fft.ifft2(spectra[:, None] * bank, workers=-1)[..., inner, inner])
        cells = responses.reshape(len(batch), len(bank), _GRID, cell, _GRID, cell)
        described.append(cells.mean(axis=(3, 5)).reshape(len(batch), -1))
    return np.vstack(described)
