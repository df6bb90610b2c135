"""Choosing the quickest `n_probe` and `shortlist` that deliver a recall, by trial searches.

`measured` tunes a *snapshot*, an immutable state of an index, on a `Trial`, whose right answers are
known. An index keeps no vectors, so once it has changed, `estimated` must do without them. It runs
the index's *own trial* (see `hashing.index.trials`), and converts what that shows by the `Baseline`
of the last measurement. That says how the code loss compared with what the own trial predicts, and
how much more effort a user's queries needed than the own trial's. `hashing.index.tuning` defines
the code loss and the probing loss.

Both functions compare settings by a model of their cost and never by a clock, so that the same
seed makes the same choice on any machine. A *generation* is one trained quantizer, or *codec*,
with the rows that it coded.
"""

import math
import warnings
from bisect import bisect_left
from typing import cast

import numpy as np

from hashing.index.snapshot import Snapshot
from hashing.index.trials import Trial
from hashing.index.tuning import Baseline, Effort, IndexSize, Tuning
from hashing.ivf.ranker import CellRanker
from hashing.rows import Collection, Rows
from hashing.search.ranker import SearchParams

# The settings that are tried rise by these factors. A step costs about 5% of a search's time.
_PROBE_STEP = 1.07
_SHORTLIST_STEP = 1.2
# More probes allow a shorter shortlist. These multiples of the least `n_probe` are tried.
_EXTRA_PROBES = (1.05, 1.2, 1.5, 2.2)
# The longest shortlist to re-rank, unless k is large. It bounds the memory of a trial.
_MAX_RERANKED = 4096

# The recall of a query's k results varies this many times as much as that of k independent ones.
_OVERDISPERSION = 2
# A trial must exceed the target by so many standard errors, but by at most this share of the
# misses that the target allows, so that a small trial does not waste much time. Both are for rows
# that do not repeat.
_MARGIN_ERRORS = 2
_MAX_MARGIN_SHARE = 0.15
# A held-out row is still an easier query than a new one if it helped to place the centroids, as
# about so many rows do. Probing lost up to a fifth more for new queries, so it is charged this
# more.
_TRAINED_ROWS = 32_000
_TRAINED_ROW_ALLOWANCE = 0.15
# If the codes leave no room, probing may still lose this share of the misses that the target
# allows. The last few neighbours would take most of the cells.
_LEAST_PROBING_SHARE = 0.1
# The queries of one generation may fall short of the target by this many standard errors.
_GENERATION_TOLERANCE = 1.5
# This share of the allowed misses is added to both sides of a ratio of losses, and a little more in
# case that is 0. It pulls a ratio of losses that are too small to measure towards 1.
_PRIOR_SHARE = 0.05
_MIN_PRIOR = 1e-4
# As the codes' errors grow, a shortlist to re-rank grows by at most this power of its length in k.
_MAX_SHORTLIST_POWER = 2

# A tuning is made again once this share of the rows has been added, removed or coded. Probing then
# loses at most about a tenth more or less than it did.
_MAX_CHANGED_SHARE = 0.2
# An estimate gets a warning only if it misses the target by more than this, which is its own error.
_ESTIMATE_TOLERANCE = 0.005
# A trial of fewer queries than this gets a warning.
_MIN_RELIABLE_QUERIES = 50

# The model of a query's time, in nanoseconds of one thread. The figures were fitted to searches of
# our data sets, and only their ratios matter.
_NS_PER_VISIT = 150
_NS_PER_SCANNED_BYTE = 0.05
_NS_PER_SHORTLISTED_ROW = 100
_NS_PER_SHORTLISTED_BYTE = 1.9
_NS_PER_RERANKED_ROW = 60
_NS_PER_RERANKED_DIMENSION = 0.8
# A default shortlist costs this many times its length, since some queries are searched again.
_CHECKED_SHORTLIST_COST = 1.15


def size_of(snapshot: Snapshot) -> IndexSize:
    """Return the counts that a tuning records of its snapshot."""
    coded = [generation for generation in snapshot.generations if generation.ranker.n_cells]
    return IndexSize(
        n_rows=len(snapshot),
        n_coded=sum(generation.n_live for generation in coded),
        n_added=snapshot.n_added,
        n_cells=sum(generation.ranker.n_cells or 0 for generation in coded),
    )


def is_stale(snapshot: Snapshot) -> bool:
    """Tell whether a snapshot has changed so much since its tuning that it needs a new one."""
    if snapshot.tuning is None:
        return False
    then, now = snapshot.tuning.size, size_of(snapshot)
    n_added = now.n_added - then.n_added
    n_removed = then.n_rows + n_added - now.n_rows
    n_changed = max(n_added, n_removed, now.n_coded - then.n_coded)
    has_changed = now.n_cells != then.n_cells or n_changed > _MAX_CHANGED_SHARE * then.n_rows
    return has_changed and now.n_coded > 0


def _geometric(first: int, last: int, step: float) -> list[int]:
    """Return ascending integers from `first` to `last`, which rise by about a factor."""
    count = 2 + math.ceil(math.log(max(1, last / first), step))
    return sorted(set(np.geomspace(first, max(first, last), count).round().astype(int).tolist()))


class TrialSearches:
    """The searches of a snapshot for a trial's queries, each of which runs only once.

    If it `reranks`, a search's `shortlist` is the rows that are re-ranked, and otherwise those that
    whole codes put in order. The snapshot must have a codec.
    """

    def __init__(self, snapshot: Snapshot, trial: Trial, reranks: bool, n_jobs: int | None) -> None:
        self.trial = trial
        self._reranks = reranks
        self.n_jobs = n_jobs
        self.snapshot = snapshot
        # Unlike a filter, a removal does not widen the probing.
        searched = snapshot.without_matches(trial.held_out, by_number=True)
        self._rows = searched.live
        self._n_rows = len(searched)
        self._n_cells = size_of(snapshot).n_cells
        self._ranker = cast(CellRanker, snapshot.generations[0].ranker)
        self.loss_weight = 1.0  # how many times more a new query would lose by probing
        if len(trial.sources):
            self.loss_weight += _TRAINED_ROW_ALLOWANCE * min(1, _TRAINED_ROWS / len(snapshot))
        self._recalls: dict[tuple[int | None, int | None], np.ndarray] = {}
        counts = self._rows.lists.row_counts(SearchParams(trial.k, None, n_jobs)).by_cell
        sizes = np.concatenate(counts).astype(float)
        # Queries favour the large cells, as the rows do.
        self._rows_per_visit = float(sizes @ sizes / max(1, sizes.sum()))

    def recalls(self, n_probe: int | None, shortlist: int | None) -> np.ndarray:
        """Return the recall of each query with these settings."""
        if (n_probe, shortlist) not in self._recalls:
            params = SearchParams(self.trial.k, n_probe, self.n_jobs, shortlist)
            if self._reranks:  # this finds every true neighbour that its shortlist has
                params = SearchParams(cast(int, shortlist), n_probe, self.n_jobs)
            _, numbers = self._rows.nearest(Collection([self.trial.queries]), params)
            self._recalls[n_probe, shortlist] = self.trial.recalls(numbers)
        return self._recalls[n_probe, shortlist]

    def code_loss(self) -> float:
        """Return the share of the neighbours that a search of all cells misses without `rerank`."""
        return 1 - float(self.recalls(None, None).mean())

    def predicted_losses(self) -> np.ndarray:
        """Return each query's code loss as the codes' error predicts it, up to a factor."""
        trial = self.trial
        errors = self.snapshot.coding_errors()[self.snapshot.generations_of(trial.numbers)]
        return trial.expected_loss(trial.metric.deviations(trial.queries, trial.distances, errors))

    def _cost(self, n_probe: int | None, shortlist: int | None) -> float:
        """Return about the nanoseconds of a query's time that depend on these settings."""
        codec = self._ranker.codec
        n_visits, n_scanned = self._n_cells, float(self._n_rows)
        if n_probe is not None:
            n_visits, n_scanned = n_probe, n_probe * self._rows_per_visit * (1 + codec.spills)
        cost = _NS_PER_VISIT * n_visits + _NS_PER_SCANNED_BYTE * n_scanned * codec.scanned_bytes
        n_results = self.trial.k
        if self._reranks:
            n_results, shortlist = cast(int, shortlist), None
            per_row = _NS_PER_RERANKED_ROW + _NS_PER_RERANKED_DIMENSION * codec.schema.width
            cost += per_row * n_results
        n_listed: float = n_results
        if codec.is_rescored:
            default = self._ranker.default_shortlist(n_results, self._n_rows)
            n_listed = shortlist or _CHECKED_SHORTLIST_COST * default
        return cost + n_listed * (
            _NS_PER_SHORTLISTED_ROW + _NS_PER_SHORTLISTED_BYTE * codec.n_bytes
        )

    def ample_shortlist(self, target: float) -> int | None:
        """Return a shortlist that leaves most of the target's misses to probing, or the longest.

        Without re-ranking that is the default one, which each query lengthens as it needs.
        """
        if not self._reranks:
            return None
        longest = min(self._n_rows, max(_MAX_RERANKED, 10 * self.trial.k))
        length = min(4 * self.trial.k, longest)
        while length < longest and 1 - self.recalls(None, length).mean() > (1 - target) / 4:
            length = min(3 * length, longest)
        return length

    def n_visits(self, effort: Effort) -> int:
        """Return the cells that a search with these settings probes."""
        return effort.n_probe or self._n_cells

    def n_listed(self, effort: Effort) -> int:
        """Return the length of the shortlist of a search with these settings."""
        return effort.shortlist or self._ranker.default_shortlist(self.trial.k, self._n_rows)

    def least_probes(self, goal: "_Goal", shortlist: int | None) -> int | None:
        """Return the least `n_probe` that meets a goal with this shortlist, or None for all."""
        probes = _geometric(1, self._n_cells, _PROBE_STEP)[:-1]
        place = bisect_left(probes, True, key=lambda n: goal.is_met(self.recalls(n, shortlist)))
        return probes[place] if place < len(probes) else None

    def _least_shortlist(self, goal: "_Goal", n_probe: int | None, max_cost: float) -> int | None:
        """Return the least shortlist that meets a goal below a cost, or None if there is none."""
        lengths = _geometric(self.trial.k, self._n_rows, _SHORTLIST_STEP)
        lengths = [length for length in lengths if self._cost(n_probe, length) < max_cost]

        def is_enough(length: int) -> bool:
            return goal.is_met(self.recalls(n_probe, length))

        if not (lengths and is_enough(lengths[-1])):
            return None
        return lengths[bisect_left(lengths, True, key=is_enough)]

    def quickest(self, goal: "_Goal", ample: int | None) -> Effort:
        """Return the cheapest settings that meet a goal, which all cells with `ample` must meet."""
        least = self.least_probes(goal, ample)
        # A search of all cells reads no spilled codes, so it may be the cheaper.
        best = min((least, ample), (None, ample), key=lambda pair: self._cost(*pair))
        if self._reranks or self._ranker.codec.is_rescored:
            counts = (round((least or self._n_cells) * factor) for factor in _EXTRA_PROBES)
            for n_probe in dict.fromkeys(n if n < self._n_cells else None for n in counts):
                if shortlist := self._least_shortlist(goal, n_probe, self._cost(*best)):
                    best = n_probe, shortlist
        return Effort(*best, recall=goal.recall_of(self.recalls(*best)))

    def generation_masks(self) -> list[np.ndarray]:
        """Return a mask of the queries that come from each generation, if there are several."""
        generations = self.snapshot.generations_of(self.trial.sources)
        present = np.unique(generations)
        return [generations == each for each in present] if len(present) > 1 else []


class _Goal:
    """The recall that a trial must show for a target, over all queries and in each generation.

    A search's true recall of a query is its entry of `ceilings`, less what the search lost in the
    trial beside `best_recalls`. Both are those of the best search, and by default they are equal.
    """

    def __init__(
        self,
        target: float,
        searches: TrialSearches,
        best_recalls: np.ndarray,
        ceilings: np.ndarray | None = None,
    ) -> None:
        self._best_recalls = best_recalls
        self._ceilings = best_recalls if ceilings is None else ceilings
        self._weight = searches.loss_weight
        allowed_loss = 1 - target

        def standard_error(n_queries: int) -> float:
            return math.sqrt(_OVERDISPERSION * target * allowed_loss / searches.trial.k / n_queries)

        def within_reach(wanted: float, mask: np.ndarray) -> float:
            ceiling = float(self._ceilings[mask].mean())
            reachable = ceiling - _LEAST_PROBING_SHARE * allowed_loss
            return min(wanted, max(reachable, target) if ceiling >= target else reachable)

        everyone = np.ones(len(best_recalls), bool)
        margin = min(
            _MARGIN_ERRORS * standard_error(len(everyone)), _MAX_MARGIN_SHARE * allowed_loss
        )
        # Copies are found or missed together, so each further one adds 1 to the overdispersion.
        margin *= math.sqrt(1 + (searches.trial.n_copies - 1) / _OVERDISPERSION)
        self._least_recalls = [(everyone, within_reach(target + margin, everyone))]
        for mask in searches.generation_masks():
            wanted = target - _GENERATION_TOLERANCE * standard_error(mask.sum())
            self._least_recalls.append((mask, within_reach(wanted, mask)))

    def _converted(self, recalls: np.ndarray) -> np.ndarray:
        """Return the true recalls that the trial's recalls stand for."""
        return self._ceilings - self._weight * (self._best_recalls - recalls)

    def recall_of(self, recalls: np.ndarray) -> float:
        """Return the mean true recall, given the trial's recall of each query."""
        return round(float(np.clip(self._converted(recalls).mean(), 0, 1)), 6)

    def is_met(self, recalls: np.ndarray) -> bool:
        """Tell whether the trial's recalls of the queries are enough."""
        converted = self._converted(recalls)
        return all(converted[mask].mean() >= least - 1e-9 for mask, least in self._least_recalls)


class _OwnTrial:
    """The own trial of a snapshot that has a codec and rows, for a request's recall and k.

    `predicted_losses` has the code loss of each of its queries, up to a factor for the data.
    """

    def __init__(self, snapshot: Snapshot, request: Tuning, n_jobs: int | None) -> None:
        self._target = request.target
        trial = Trial.of_codes(snapshot, None, request.k, n_jobs)
        self.searches = TrialSearches(snapshot, trial, reranks=False, n_jobs=n_jobs)
        self.predicted_losses = self.searches.predicted_losses()
        self._found_all = np.ones(len(trial.queries))

    def effort(self, code_factor: float) -> Effort:
        """Return the quickest settings for the target, if the codes lose so many times more."""
        ceilings = 1 - code_factor * self.predicted_losses
        goal = _Goal(self._target, self.searches, self._found_all, ceilings)
        return self.searches.quickest(goal, ample=None)

    def usual_probes(self) -> int:
        """Return the cells to probe if probing alone may cause all the misses that are allowed."""
        goal = _Goal(self._target, self.searches, self._found_all)
        return self.searches.n_visits(Effort(self.searches.least_probes(goal, None), None, 0))


def _for_k(effort: Effort, k: int) -> Effort:
    """Return the effort with a shortlist of at least k, which a trial of fewer rows may lack."""
    return effort._replace(shortlist=effort.shortlist and max(k, effort.shortlist))


def _loss_ratio(loss: float, other_loss: float, target: float) -> float:
    """Return one loss over another, or about 1 if both are too small to matter for the target."""
    prior = _PRIOR_SHARE * (1 - target) + _MIN_PRIOR
    return float((loss + prior) / (other_loss + prior))


def _baseline(
    searches: TrialSearches, request: Tuning, effort: Effort, rerank: Effort | None
) -> Baseline:
    """Compare the efforts that a trial's searches needed with those of the index's own trial."""
    are_users_queries = len(searches.trial.sources) == 0
    own = None
    if are_users_queries or rerank is not None:
        own = _OwnTrial(searches.snapshot, request, searches.n_jobs)
    # Held-out rows predict what the own trial would, which spares a build that trial.
    predicted_loss = float((own.searches if own else searches).predicted_losses().mean())
    baseline = Baseline(code_factor=0.0, predicted_loss=predicted_loss)
    if searches.trial.originals is not None:
        code_factor = _loss_ratio(searches.code_loss(), predicted_loss, request.target)
        baseline = baseline._replace(code_factor=code_factor)
    if own and are_users_queries:
        own_effort = own.effort(baseline.code_factor)
        baseline = baseline._replace(
            probe_ratio=max(1, searches.n_visits(effort) / searches.n_visits(own_effort)),
            shortlist_ratio=max(1, searches.n_listed(effort) / searches.n_listed(own_effort)),
        )
    if own and rerank is not None:
        baseline = baseline._replace(
            rerank_probe_ratio=searches.n_visits(rerank) / own.usual_probes(),
            rerank_shortlist=float(rerank.shortlist or 0),
        )
    return baseline


def reranked_effort(snapshot: Snapshot, trial: Trial, target: float, n_jobs: int | None) -> Effort:
    """Return the quickest settings with which re-ranked searches find a trial's true neighbours.

    If no shortlist is long enough for the target, their `recall` is below it.
    """
    searches = TrialSearches(snapshot, trial, reranks=True, n_jobs=n_jobs)
    ample = searches.ample_shortlist(target)
    return searches.quickest(_Goal(target, searches, searches.recalls(None, ample)), ample)


def measured(searches: TrialSearches, request: Tuning, tunes_rerank: bool) -> Tuning:
    """Tune a snapshot for the request's recall and k, by its searches of a trial without `rerank`.

    Searches with `rerank` are tuned too if the trial has true neighbours, and either that is asked
    for or the codes alone fall short.
    """
    target = request.target
    snapshot, trial, n_jobs = searches.snapshot, searches.trial, searches.n_jobs
    ceilings = searches.recalls(None, None)
    effort = searches.quickest(_Goal(target, searches, ceilings), ample=None)
    is_true = trial.originals is not None
    rerank = None
    if is_true and (tunes_rerank or effort.recall < target):
        rerank = reranked_effort(snapshot, trial, target, n_jobs)
    return request._replace(
        **_for_k(effort, request.k)._asdict(),
        measured_on=("rows" if len(trial.sources) else "queries") if is_true else "codes",
        n_queries=len(trial.queries),
        rerank=rerank and _for_k(rerank, request.k),
        size=size_of(snapshot),
        baseline=_baseline(searches, request, effort, rerank),
    )


def estimated(snapshot: Snapshot, earlier: Tuning, n_jobs: int | None) -> Tuning:
    """Tune a snapshot that has a codec and rows as `earlier` asks, by its baseline."""
    baseline = earlier.baseline or Baseline(code_factor=1.0)
    size = size_of(snapshot)

    def as_n_probe(n_visits: float) -> int | None:
        return math.ceil(n_visits) if n_visits <= size.n_cells - 1 else None

    own = _OwnTrial(snapshot, earlier, n_jobs)
    effort = own.effort(baseline.code_factor)
    effort = effort._replace(
        n_probe=as_n_probe(own.searches.n_visits(effort) * baseline.probe_ratio),
        shortlist=effort.shortlist and math.ceil(effort.shortlist * baseline.shortlist_ratio),
    )
    rerank = earlier.rerank
    if rerank is not None:
        # The rows within some errors of the k-th grow exponentially with the size of the errors.
        growth = _loss_ratio(own.predicted_losses.mean(), baseline.predicted_loss, earlier.target)
        power = np.clip(growth, 1, _MAX_SHORTLIST_POWER)
        rerank = rerank._replace(
            n_probe=as_n_probe(own.usual_probes() * baseline.rerank_probe_ratio),
            shortlist=math.ceil(earlier.k * max(1, baseline.rerank_shortlist / earlier.k) ** power),
        )
    return earlier._replace(
        **_for_k(effort, earlier.k)._asdict(),
        measured_on="estimate" if baseline.code_factor else "codes",
        n_queries=len(own.predicted_losses),
        rerank=rerank,
        size=size,
    )


def tuned(
    snapshot: Snapshot,
    request: Tuning,
    queries: Collection | None,
    vectors: "Rows | None",
    n_jobs: int | None,
) -> Tuning:
    """Tune a snapshot with cells as a user asks, by whatever there is to measure on.

    `vectors` are those of its live rows, in the order added.
    """
    earlier = snapshot.tuning
    baseline = earlier and earlier.baseline
    if size_of(snapshot).n_coded == 0:  # searches are exact, and a later change will tune them
        return request._replace(baseline=baseline)
    if vectors is not None:
        metric = snapshot.generations[0].ranker.standardiser.metric
        trial = Trial.of_vectors(vectors, snapshot.numbers(), queries, request.k, metric, 0, n_jobs)
        trial = trial.searchable_in(snapshot)
    elif queries is None and baseline and baseline.code_factor:
        return estimated(snapshot, request._replace(baseline=baseline), n_jobs)
    else:
        trial = Trial.of_codes(snapshot, queries, request.k, n_jobs)
    searches = TrialSearches(snapshot, trial, reranks=False, n_jobs=n_jobs)
    return measured(searches, request, tunes_rerank=True)


def falls_short(tuning: Tuning, reranks: bool = False) -> bool:
    """Tell whether a tuning's searches miss its target, with or without re-ranking."""
    recall = tuning.rerank.recall if reranks and tuning.rerank else tuning.recall
    return recall < tuning.target - (_ESTIMATE_TOLERANCE if tuning.measured_on == "estimate" else 0)


def warn_of_shortfall(tuning: Tuning, n_bytes: int, reranks: bool = False) -> None:
    """Warn if a tuning misses its target, or if its trial cannot show that it does not.

    With `reranks`, only searches with `rerank` count.
    """
    wanted = f"a recall@{tuning.k} of {tuning.target:g}"
    problems = []
    if falls_short(tuning, reranks):
        reached = f"codes of {n_bytes} bytes reach {tuning.recall:.3f}"
        advice = "build the index with more bytes or cells"
        if tuning.rerank is not None:
            reached += f" alone, and {tuning.rerank.recall:.3f} with rerank"
        if not (reranks or falls_short(tuning, reranks=True)) or tuning.rerank is None:
            advice += ", or search with rerank"
        problems.append(f"{wanted} cannot be met: {reached}; {advice}")
    if tuning.measured_on == "codes":
        problems.append(
            f"without the vectors, tuning for {wanted} only bounds what probing loses; the codes "
            "lose more neighbours, so pass the vectors to measure the true recall"
        )
    if tuning.measured_on == "queries" and tuning.n_queries < _MIN_RELIABLE_QUERIES:
        problems.append(
            f"{tuning.n_queries} queries say little about {wanted}; give some hundreds, or none"
        )
    for problem in problems:
        warnings.warn(problem, stacklevel=3)
