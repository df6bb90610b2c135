"""Training the codec of `build_index`: cells, then decoders, then scales and calibration."""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np

from hashing.codec.cells import Calibration, CellCodec, exact_scales, unit_residuals
from hashing.codec.scales import N_LEVELS, Scales, ScaleTables, relative_logs
from hashing.codec.sign_decoder import SignDecoder
from hashing.rows import Metric, Rows, Schema
from hashing.runtime.progress import Progress
from hashing.runtime.threads import serial_blas, spans, thread_map
from hashing.training.calibration import calibrate
from hashing.training.cell_sample import draw_sample
from hashing.training.kmeans import assign, kmeans
from hashing.training.sign_decoders import DecoderTrainer, plan_layers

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
_FEWEST_SCALES = 4000

# What an error in log(length), then log(stretch), does to a neighbour's score: to its level,
# where the two partly cancel, and to its spread.
_DISTANCE_WEIGHTS = ((2.0, 0.0), (-1.0, 0.5))
_INNER_PRODUCT_WEIGHTS = ((0.0, 0.2), (1.0, 0.0))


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


def _radii(lengths: np.ndarray, cells: np.ndarray, n_cells: int) -> np.ndarray:
    """Geometric means, with one row of the overall mean added to each cell."""
    logs, cells = np.log(lengths[lengths > 0]), cells[lengths > 0]
    overall = logs.mean() if len(logs) else 0.0
    totals, sizes = np.bincount(cells, logs, n_cells), np.bincount(cells, minlength=n_cells)
    return np.exp((totals + overall) / (sizes + 1)).astype(np.float32)


def _fit_scale_tables(
    logs: np.ndarray, n_bytes: int, metric: Metric, rng: np.random.Generator, n_jobs: int | None
) -> ScaleTables:
    """k-means on (n, 2) relative logarithms, and again on what that leaves for a second byte."""
    shape = _INNER_PRODUCT_WEIGHTS if metric.is_inner_product else _DISTANCE_WEIGHTS
    weights, levels = np.array(shape, np.float32), np.empty((n_bytes, N_LEVELS, 2), np.float32)
    if len(logs) < _FEWEST_SCALES:  # too few to show what later rows will need
        n_made = _FEWEST_SCALES - len(logs)
        made = rng.normal(0, 0.3, (n_made, 1)) + rng.normal(0, (0, 0.1), (n_made, 2))
        logs = np.vstack([logs, made + (rng.choice(logs, n_made) if len(logs) else 0)])
    left = (logs @ weights).astype(np.float32)
    for byte in range(n_bytes):
        points = kmeans(left, N_LEVELS, rng, n_jobs)
        left -= points[assign(left, points, n_jobs)]
        levels[byte] = points @ np.linalg.inv(weights)
    return ScaleTables(levels, weights)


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
    rng, width = np.random.default_rng(seed), schema.width
    scale_bytes = _scale_bytes(options, width)
    n_bits = 8 * (options.n_bytes - scale_bytes)
    kmeans_rows = max(_KMEANS_ROWS, 2 * _ROWS_PER_CELL * options.n_cells)
    decoder_rows = _DECODER_ROWS * _decoder_count(options, n_bits, len(rows), options.n_cells)
    most = min(max(kmeans_rows, decoder_rows), _SAMPLE_ROWS, _SAMPLE_VALUES // width)
    progress("Sampling", 0, 1)
    frame, sample = draw_sample(rows, metric, max(most, _ROWS_PER_CELL * options.n_cells), rng)
    progress("Sampling", 1, 1)
    n_cells = min(options.n_cells, len(sample))
    with serial_blas():
        centres = kmeans(sample[:kmeans_rows], n_cells, rng, n_jobs, progress)
        cells = assign(sample, centres, n_jobs)
        n_decoders = _decoder_count(options, n_bits, len(sample), n_cells)
        order, edges = _group_cells(centres, cells, n_decoders, rng)
        centres, cells = centres[order], np.argsort(order)[cells]
        decoders = _fit_decoders(
            sample, centres, cells, edges, n_bits, options.annealing, rng, n_jobs, progress
        )

        progress("Calibrating", 0, 1)
        few = slice(min(_SCALE_ROWS, _SCALE_VALUES // width))
        sample, cells = sample[few].copy(), cells[few]
        units, lengths = unit_residuals(sample, centres, cells)
        directions = _directions(
            units, np.searchsorted(edges, cells, "right") - 1, decoders, n_jobs
        )
        scales, radii = (
            exact_scales(units, lengths, directions, metric),
            _radii(lengths, cells, n_cells),
        )
        logs = relative_logs(scales, radii[cells])[lengths > 0]
        tables = _fit_scale_tables(logs, scale_bytes, metric, rng, n_jobs)
        calibration = Calibration()
        if options.calibration and not metric.is_inner_product:
            stored = scales if options.scale else Scales(radii[cells], radii[cells])
            calibration = calibrate(sample, centres, cells, directions, stored, n_jobs)
        progress("Calibrating", 1, 1)
    return CellCodec(frame, schema, centres, radii, decoders, edges, tables, calibration)
