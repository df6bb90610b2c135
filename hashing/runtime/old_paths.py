"""Keeping users' imports and pickles working when modules move.

Programs and pickles of earlier releases name modules that no longer exist. An importer makes each
of those paths importable, as a module that looks its names up in the modules that hold them now.
New pickles avoid the problem: through `PickledByName`, they name no module but `hashing`.
"""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import ClassVar, SupportsIndex

# Each module of today, and the modules of earlier releases whose names it holds, separated by
# spaces. All paths are below `hashing`. A former module that was split appears more than once.
_FORMER_PATHS = {
    "autoencoder.encoder_step": "training.autoencoder.encoder training.encoder",
    "autoencoder.estimators": "models.autoencoder models.factor_analysis",
    "autoencoder.mac": "training.autoencoder.mac training.mac",
    "autoencoder.training": "training.autoencoder training.autoencoder.history "
    "training.autoencoder.run training.autoencoder.start training.history "
    "training.start",
    "autoencoder.z_step": "codec.zstep training.autoencoder.zstep training.zstep",
    "cli.code_commands": "cli.encode cli.pairs cli.train",
    "cli.index_commands": "cli.build cli.change cli.search",
    "cli.inputs": "cli.labels",
    "cli.matching": "cli.ground_truth cli.originals",
    "cli.output": "cli.outputs cli.terminal",
    "cli.utility_commands": "cli.compile cli.demo cli.fetch cli.info",
    "cli.warmup": "cli.rehearsals",
    "codec.codec": "codec.saved training.coder",
    "codec.encoder": "codec.affine codec.network training.affine",
    "evaluation.metrics": "evaluation.levels evaluation.reconstruction",
    "evaluation.report": "evaluation.plots evaluation.probes",
    "evaluation.truth": "evaluation.exact",
    "exact.nearest": "search.euclidean search.exact search.exact.euclidean search.exact.nearest",
    "exact.rerank": "search.exact.rerank search.rerank",
    "hamming.multi_index": "search.hamming.buckets search.hamming.multi_index "
    "search.hamming.substrings",
    "hamming.pairs": "search.hamming.pairs",
    "hamming.scan": "search.hamming.popcount_scan search.hamming.sliced_scan search.hamming.tally "
    "search.popcount_scan search.sliced_scan search.tally",
    "hamming.search": "evaluation.precision search.hamming search.hamming.nearest "
    "search.hamming.precision search.hamming.sharded search.precision "
    "search.sharded",
    "index.adaptation": "index.growth.routing index.growth.settling",
    "index.binary_index": "index.loading index.opening models.saving search.index",
    "index.commits": "index.storage.commits",
    "index.distributed": "index.remote_files",
    "index.ids": "index.columns.ids index.given_ids",
    "index.model_rankers": "codec.free_coder index.rankers.models",
    "index.originals": "index.fetching index.matching",
    "index.recipe": "index.growth.recipe",
    "index.segments": "index.contents.generation index.contents.segment",
    "index.serialization": "index.origin index.storage.coders index.storage.parts "
    "index.storage.pickles index.storage.single_file search.index "
    "search.storage",
    "index.shard_workers": "index.shards.dealt index.shards.share index.shards.workers",
    "index.sharded_index": "index.shards.building",
    "index.snapshot": "index.contents index.contents.contents",
    "index.writer": "index.growth.writer",
    "integrations.scikit_learn": "integrations.neighbors",
    "io.code_files": "io.bit_strings",
    "io.companions": "io.ground_truth",
    "io.datasets": "io.download",
    "io.formats": "io.source",
    "io.readers.arrays": "io.arrays io.flat io.hdf5 io.matlab io.npy io.readers.flat "
    "io.readers.hdf5 io.readers.matlab io.readers.npy io.readers.sparse "
    "io.readers.tensors io.readers.word2vec io.sparse io.tensors io.word2vec",
    "io.readers.arrow": "io.arrow io.arrow_records io.parquet io.readers.parquet "
    "io.tables.arrow_records",
    "io.readers.blocks": "io.blocks",
    "io.readers.json_records": "io.json_records io.json_values io.readers.json_tables "
    "io.readers.json_values",
    "io.storage.archive": "io.archive",
    "io.storage.atomic": "io.atomic io.spool io.storage.spool",
    "io.storage.locks": "io.lock io.storage.lock",
    "io.tables.roles": "io.roles io.tables.tabular io.tabular",
    "io.tables.table": "io.fields io.keys io.table io.tables.fields io.tables.keys",
    "io.text.cells": "io.text.list_cells io.text.numbers io.text.packed",
    "io.text.decoding": "io.text.options",
    "io.text.reader": "io.text.layout",
    "io.vectors": "io.parts io.shards",
    "io.writing": "io.code_tables io.codes io.results io.writers.code_tables io.writers.codes "
    "io.writers.results",
    "ivf.calibration": "training.calibration training.cells.calibration",
    "ivf.codec": "codec.cells codec.cells.codec codec.cells.scales codec.scales",
    "ivf.decoder_training": "training.cells.layers training.cells.sign_decoders "
    "training.cells.water_filling training.sign_decoders",
    "ivf.decoders": "codec.cells.basis codec.cells.layered_decoder codec.cells.sign_decoder "
    "codec.sign_decoder",
    "ivf.inverted_lists": "index.cell_segment index.columns.inverted_lists",
    "ivf.kmeans": "codec.cells.centres codec.centres training.cells.kmeans training.kmeans",
    "ivf.lookup_tables": "search.cells.code_blocks search.cells.signed_sums search.code_blocks "
    "search.signed_sums",
    "ivf.probing": "search.cells.probing search.probing",
    "ivf.ranker": "index.cell_ranker index.rankers.cell_tables index.rankers.cells",
    "ivf.scan": "search.cell_scan search.cells.scan",
    "ivf.scores": "search.cell_scores search.cells.layers search.cells.plan search.cells.scores",
    "ivf.search": "index.contents.lone_query index.rankers.together",
    "ivf.search_kernels": "search.cells.plain",
    "ivf.search_plan": "index.shards.gathering",
    "ivf.training": "training.cell_sample training.cells training.cells.reach training.cells.run "
    "training.cells.sample training.cells.scale_tables training.scale_tables",
    "ivf.waiting": "index.rankers.waiting",
    "models.archiving": "models.saving",
    "models.base": "models.docstrings",
    "qp.conditioning": "qp.equilibration qp.spectrum",
    "qp.iteration": "qp.lanes",
    "qp.linear_solvers": "qp.cg qp.cholesky qp.sparse",
    "qp.local_search": "qp.anneal",
    "qp.problem": "qp.inputs qp.result",
    "qp.rounds": "qp.forms",
    "refinement.labels": "training.supervised.labels",
    "refinement.neighbor_loss": "training.neighbor_loss training.pool "
    "training.refinement.neighbor_loss training.refinement.pool",
    "refinement.network": "training.adam training.backprop training.refinement.adam "
    "training.refinement.backprop training.refinement.network",
    "refinement.refiner": "models.refiner training.judge training.refinement "
    "training.refinement.judge training.refinement.run",
    "refinement.supervised": "models.supervised training.supervised.label_tuner "
    "training.supervised.run",
    "refinement.tuners": "training.linear_tuner training.network_tuner "
    "training.refinement.linear_tuner training.refinement.network_tuner "
    "training.refinement.tuner training.tuner",
    "rows.chunked": "rows.on_demand",
    "rows.collection": "rows.foreign rows.names rows.selection",
    "rows.standardise": "codec.blockwise",
    "runtime.compiler.builtin_overrides": "runtime.compiler.stand_ins",
    "runtime.compiler.cache": "runtime.compiler.notice runtime.kernel_cache",
    "runtime.compiler.dispatch": "runtime.compiler.library",
    "runtime.compiler.pipeline": "runtime.compiler.lowering runtime.compiler.short_forms",
    "runtime.imports": "runtime.optional",
    "runtime.jit": "runtime.direct",
    "runtime.old_paths": "runtime.pickling",
    "runtime.process": "runtime.allocator runtime.forks runtime.interrupts runtime.shared_setting",
    "runtime.products": "qp.panels runtime.byte_products runtime.hadamard search.query_terms",
    "runtime.threads": "runtime.spans",
    "search.columns": "index.column index.columns.column index.columns.flat_codes "
    "index.columns.marks index.columns.numbers index.numbering index.segment",
    "search.packing": "search.export",
    "search.ranker": "index.blanks index.candidates index.ranker index.rankers.candidates "
    "index.rankers.ranker",
    "training.blocks": "training.data.blocks training.data.ordered_sum training.data.row_store "
    "training.ordered_sum training.passes training.row_store",
    "training.cluster": "training.data.cluster",
    "training.decoder": "training.autoencoder.decoder training.completion",
    "training.job": "training.autoencoder.checkpoint training.checkpoint",
    "training.projections": "training.data.features training.features training.principal",
    "training.sampling": "models.run training.data.sampling",
    "training.training_set": "models.run training.data.screening training.data.training_set "
    "training.screening",
    "training.validation": "training.data.survey training.data.true_neighbors "
    "training.data.validation training.survey training.true_neighbors",
}
# Each former name of a class, and its name today.
_RENAMED = {"Coder": "Codec"}


@cache
def _homes() -> dict[str, list[str]]:
    """Map the full path of each former module to the paths of the modules that hold its names."""
    homes: dict[str, list[str]] = {}
    for current, former_paths in _FORMER_PATHS.items():
        for former in former_paths.split():
            homes.setdefault(f"hashing.{former}", []).append(f"hashing.{current}")
    return homes


def _was_package(path: str) -> bool:
    """Tell whether any former module lay below this path."""
    return any(former.startswith(f"{path}.") for former in _homes())


def forward(module: str) -> Callable[[str], object]:
    """Return a `__getattr__` by which a module finds the names and submodules that it has lost."""

    def find(name: str) -> object:
        current = _RENAMED.get(name, name)
        if name == "__all__":  # for `from module import *`
            homes = map(import_module, _homes().get(module, ()))
            return [key for home in homes for key in vars(home) if not key.startswith("_")]
        if not name.startswith("__"):  # a name such as `__file__` would describe the wrong module
            for home in map(import_module, _homes().get(module, ())):
                if hasattr(home, current):
                    return getattr(home, current)
            if (submodule := f"{module}.{name}") in _homes() or _was_package(submodule):
                return import_module(submodule)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldPathImporter:
    """The finder and loader of former modules. Python asks it only for what it has not found."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        """Return the specification of a former module or package, or None for any other name."""
        if not name.startswith("hashing."):
            return None
        is_package = _was_package(name)
        if not (is_package or name in _homes()):
            return None
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Make the empty module look up its names in the modules that hold them now."""
        vars(module)["__getattr__"] = forward(module.__name__)


def install() -> None:
    """Make the former modules importable. Importing `hashing` calls this."""
    sys.meta_path.append(_OldPathImporter())


class PickledByName:
    """A mixin whose instances are pickled with the name of their class, but not its module.

    On loading, `hashing._blank` finds the class by that name and makes an empty instance, which
    pickle fills with the state. A user's subclass is pickled with its module, as usual.
    """

    def __getstate__(self) -> dict[str, object]:
        return dict(vars(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        kind = type(self)
        is_ours = kind.__module__.startswith("hashing.")
        new_instance = sys.modules["hashing"]._blank
        return new_instance, (kind.__name__ if is_ours else kind,), self.__getstate__()


class RenamedAttributes:
    """A mixin that opens pickles from before some of an instance's attributes were renamed."""

    renamed_attributes: ClassVar[Mapping[str, str]] = {}
    """The name that each attribute has now, by its name in those pickles."""

    def __setstate__(self, state: Mapping[str, object]) -> None:
        for name, value in state.items():
            vars(self)[self.renamed_attributes.get(name, name)] = value
