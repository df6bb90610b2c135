"""Training the codec of `build_index`: cells, then decoders, then scales and calibration."""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from hashing.codec.cells.codec import Calibration, CellCodec, exact_scales, unit_residuals
from hashing.codec.cells.scales import Scales, relative_logs
from hashing.codec.cells.sign_decoder import SignDecoder
from hashing.rows import Metric, Rows, Schema
from hashing.runtime.progress import Progress
from hashing.runtime.spans import spans
from hashing.runtime.threads import serial_blas, thread_map
from hashing.training.cells.calibration import calibrate
from hashing.training.cells.kmeans import assign, kmeans
from hashing.training.cells.sample import draw_sample
from hashing.training.cells.scale_tables import fit_radii, fit_scale_tables
from hashing.training.cells.sign_decoders import DecoderTrainer, plan_layers

_SAMPLE_ROWS = 100_000
_SAMPLE_VALUES = 2**27
_ROWS_PER_CELL = 32  # the sample grows to this for more cells than usual
_MOST_DEFAULT_CELLS = 2048  # so that coding a row does not get dearer without end
_KMEANS_ROWS = 32_000
_DECODER_ROWS = 20_000
_ALL_DECODER_BITS = 512  # each costs every query a product with d numbers
_ROWS_PER_BIT = 20
_SCALE_ROWS = 10_000
_SCALE_VALUES = 2**24


@dataclass(frozen=True)
class CellOptions:
    """The last four are off only to measure what each is worth."""

    n_bytes: int
    n_cells: int
    local_decoders: bool
    scale: bool
    annealing: bool
    calibration: bool


def default_cells(n_rows: int) -> int:
    """The power of two nearest to √n."""
    return min(2 ** round(np.log2(n_rows) / 2), _MOST_DEFAULT_CELLS) if n_rows >= 16 else 1


def _scale_bytes(options: CellOptions, width: int) -> int:
    """A second byte pays once the code is so exact that the first is a large part of the error."""
    exact = options.n_bytes >= 64 or (options.n_bytes >= 16 and 8 * options.n_bytes >= 3 * width)
    return (2 if exact else 1) if options.scale else 0


def _decoder_count(options: CellOptions, n_bits: int, n_rows: int, n_cells: int) -> int:
    """Short codes get several, which together hold at most twice as many numbers as the centres."""
    bits = min(_ALL_DECODER_BITS, 2 * n_cells, n_rows // _ROWS_PER_BIT)
    return int(np.clip(bits // n_bits, 1, 16)) if options.local_decoders else 1


def _group_cells(
    centres: np.ndarray, cells: np.ndarray, n_groups: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """An order of the cells in which near ones are together, and the edges of those groups."""
    hubs = kmeans(centres[cells[:4096]], n_groups, rng, 1)  # large cells count for more
    groups = assign(centres, hubs, 1)
    sizes = np.bincount(groups)
    return np.argsort(groups, kind="stable"), np.append(0, sizes[sizes > 0].cumsum())


def _directions(
    units: np.ndarray, owners: np.ndarray, decoders: list[SignDecoder], n_jobs: int | None
) -> np.ndarray:
    """What each unit residual decodes to, by the decoder with its number in `owners`."""
    decoded = np.empty_like(units)

    def fill(block: slice) -> None:
        for number, decoder in enumerate(decoders):
            own = block.start + np.flatnonzero(owners[block] == number)
            decoded[own] = decoder.encode(units[own])[1]

    thread_map(fill, spans(len(units), 1024), n_jobs)
    return decoded


def _fit_decoders(
    sample: np.ndarray,
    centres: np.ndarray,
    cells: np.ndarray,
    edges: np.ndarray,
    n_bits: int,
    annealed: bool,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: Progress,
) -> list[SignDecoder]:
    """One for each run of cells between `edges`."""
    layers, steps = plan_layers(n_bits, sample.shape[1]), count()
    n_steps = (len(edges) - 1) * sum(len(layer) - 1 for layer in layers)

    def report() -> None:
        progress("Training decoders", next(steps), n_steps)

    report()
    trainer, decoders = DecoderTrainer(n_bits, layers, annealed, n_jobs, report), []
    for first, stop in pairwise(edges):
        own = np.flatnonzero((first <= cells) & (cells < stop))[:_DECODER_ROWS]
        units = np.empty((len(own), sample.shape[1]), np.float32)
        n_kept = 0
        for block in spans(len(own), 1024):
            part, lengths = unit_residuals(sample[own[block]], centres, cells[own[block]])
            part = part[lengths > 0]
            units[n_kept : n_kept + len(part)] = part
            n_kept += len(part)
        decoders.append(trainer.fit(units[:n_kept], rng))
    return decoders


def _kmeans_rows(n_cells: int) -> int:
    return max(_KMEANS_ROWS, 2 * _ROWS_PER_CELL * n_cells)


def _sample_size(options: CellOptions, n_bits: int, shape: tuple[int, ...]) -> int:
    decoder_rows = _DECODER_ROWS * _decoder_count(options, n_bits, shape[0], options.n_cells)
    useful = max(_kmeans_rows(options.n_cells), decoder_rows)
    affordable = min(_SAMPLE_ROWS, _SAMPLE_VALUES // shape[1])
    return max(min(useful, affordable), _ROWS_PER_CELL * options.n_cells)


def train_cells(
    rows: Rows,
    schema: Schema,
    metric: Metric,
    options: CellOptions,
    seed: int,
    n_jobs: int | None,
    progress: Progress,
) -> CellCodec:
    """From a bounded sample of at least one row."""
    rng, scale_bytes = np.random.default_rng(seed), _scale_bytes(options, schema.width)
    n_bits = 8 * (options.n_bytes - scale_bytes)
    progress("Sampling", 0, 1)
    standardiser, sample = draw_sample(rows, metric, _sample_size(options, n_bits, rows.shape), rng)
    progress("Sampling", 1, 1)
    n_cells = min(options.n_cells, len(sample))
    with serial_blas():
        centres = kmeans(sample[: _kmeans_rows(n_cells)], n_cells, rng, n_jobs, progress)
        cells = assign(sample, centres, n_jobs)
        n_decoders = _decoder_count(options, n_bits, len(sample), n_cells)
        order, edges = _group_cells(centres, cells, n_decoders, rng)
        centres, cells = centres[order], np.argsort(order)[cells]
        decoders = _fit_decoders(
            sample, centres, cells, edges, n_bits, options.annealing, rng, n_jobs, progress
        )

        progress("Calibrating", 0, 1)
        few = slice(min(_SCALE_ROWS, _SCALE_VALUES // schema.width))
        sample, cells = sample[few].copy(), cells[few]  # the copy lets the rest go
        units, lengths = unit_residuals(sample, centres, cells)
        owners = np.searchsorted(edges, cells, side="right") - 1
        directions = _directions(units, owners, decoders, n_jobs)
        scales = exact_scales(units, lengths, directions, metric)
        radii = fit_radii(lengths, cells, n_cells)
        logs = relative_logs(scales, radii[cells])[lengths > 0]
        tables = fit_scale_tables(logs, scale_bytes, metric, rng, n_jobs)
        calibration = Calibration()
        if options.calibration and not metric.is_inner_product:
            stored = scales if options.scale else Scales(radii[cells], radii[cells])
            calibration = calibrate(sample, centres, cells, directions, stored, n_jobs)
        progress("Calibrating", 1, 1)
    return CellCodec(standardiser, schema, centres, radii, decoders, edges, tables, calibration)
