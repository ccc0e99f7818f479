"""The public methods of a library of spectra."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Unpack

from dshdb.base import limits, output
from dshdb.base.errors import InputError, warn
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.core import filters, history, op
from dshdb.core import table as tables
from dshdb.core.backend import Ids
from dshdb.core.codec import CALIBRATION
from dshdb.core.collection import Collection
from dshdb.core.corrections import Correction
from dshdb.core.evaluation import Evaluation, Explanation
from dshdb.core.filters import Checked, Where
from dshdb.core.history import At
from dshdb.core.join import Pairs
from dshdb.core.results import Hits, Results
from dshdb.core.table import TIMEOUT
from dshdb.spectra import plot as plots
from dshdb.spectra import tolerance as tolerances
from dshdb.spectra.annotate import run as annotating
from dshdb.spectra.annotate.feature_table import read_features
from dshdb.spectra.annotate.inputs import open_runs
from dshdb.spectra.annotate.join import list_abundances
from dshdb.spectra.annotate.study import Study
from dshdb.spectra.archive import adding
from dshdb.spectra.archive import occurrences as counting
from dshdb.spectra.archive.occurrences import Occurrences
from dshdb.spectra.audit import run as auditing
from dshdb.spectra.audit.findings import Findings
from dshdb.spectra.engine import cluster_join, edges, pair_join
from dshdb.spectra.engine import codec as codecs
from dshdb.spectra.engine import fragments as peak_search
from dshdb.spectra.engine.candidates import IdentifyOptions
from dshdb.spectra.engine.codec import SpectralCodec, decode_spectra
from dshdb.spectra.engine.hit import SpectrumHit, about
from dshdb.spectra.engine.model import SpectralModel, choose
from dshdb.spectra.engine.options import (
    MatchKeywords,
    Measure,
    SpectralOptions,
    SpectralPairing,
    SpectralSearch,
    list_query_warnings,
)
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.identify import calibrate, model, run, training_set
from dshdb.spectra.identify.calibrate import Calibration
from dshdb.spectra.identify.result import Identifications
from dshdb.spectra.ingest import overrides
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.ingest.report import MAX_REMOVED, Summary
from dshdb.spectra.io.write import write
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.pairwise import network, slices
from dshdb.spectra.pairwise.network import Network
from dshdb.spectra.pairwise.slices import Clusters
from dshdb.spectra.provenance import shorten, to_plain
from dshdb.spectra.spectrum import (
    OWN_FIELDS,
    Spectra,
    Spectrum,
    SpectrumLike,
    as_spectrum,
    iter_spectra,
    query_ids,
    to_metadata,
)
from dshdb.spectra.standards import adding as standards
from dshdb.spectra.standards.adding import StandardsSummary
from dshdb.spectra.standards.table import read_standards

RunsLike = PathLike | Iterable[PathLike] | Spectra

_HITS_TO_FIND_ONE = 1000  # that are searched for the one that a plot is to show
_OUR_PATHS = Checked({"$or": [{"run": op.exists()}, {"standards_table": op.exists()}]})  # rows whose file dshdb noted
_RT_TOLERANCE = 15.0  # seconds: a scan lies on the flank of its peak, and peaks drift between runs


def _select_standards(origin: str | None) -> Where:
    """Another laboratory's rows may have a method of the same name, and its times say nothing here."""
    own = [{"standards_table": op.exists()}, *([] if origin is None else [{"origin": origin}])]
    return Checked({"method": op.exists(), "retention_time": op.exists(), "$or": own})


def _cap(name: str, value: int | None) -> int:
    """Check a limit. None and 0 mean no limit, as in GNPS."""
    return limits.check_int(name, value or 1 << 62, 1, 1 << 62)


def _open_archive(path: Path) -> "Library":
    return Library.open(path, readonly=True)


class BaseLibrary(Collection[SpectrumTable, Spectrum]):
    """What one folder of spectra and shards have in common. They differ in how spectra reach them."""

    _NUMBERS = frozenset({"precursor_mz", "charge", "retention_time", "retention_index"})
    _LOWER_CASE = True

    def _describe_row(self, row: Spectrum) -> Metadata:
        return to_metadata(row)

    @abstractmethod
    def _put(self, spectra: Spectra, origin: str | None, mode: Mode, max_removed: float, dry_run: bool) -> Summary: ...

    @property
    def model(self) -> SpectralModel:
        """The model that scores the spectra, with the library's tolerance."""
        return self._backend.on_first(lambda table: table.codec().model)

    def _read_codec(self) -> SpectralCodec:
        return self._backend.map_alike(SpectrumTable.codec)[0]

    # Changing

    def add(self, spectra: Spectra, *, origin: str | None = None) -> Summary:
        """Add one spectrum, a stream of them or another library's, all or none. `origin` becomes a field of each.

        One that is there already with the same content is skipped. If another spectrum has its id, a title or scan
        id gets a hash appended, and any other id is an error. On shards, "all or none" holds within each shard.
        """
        return self._put(spectra, None if origin is None else overrides.check_origin(origin), Mode.ADD, 1, False)

    def upsert(self, spectra: Spectra, *, origin: str | None = None) -> Summary:
        """Add spectra as `add` does, but let each replace the stored one that has its id.

        A deprecated record removes the stored one. An unrelated spectrum that only has the same title stays.
        """
        return self._put(spectra, None if origin is None else overrides.check_origin(origin), Mode.UPSERT, 1, False)

    def sync(
        self, spectra: Spectra, origin: str, *, dry_run: bool = False, max_removed: float = MAX_REMOVED
    ) -> Summary:
        """Make the rows of one origin equal to these spectra, in one commit. Corrections made by `update` stay.

        Rows without an origin are taken over if they are versions of the spectra. `dry_run` only reads, and says what
        would change. It is an error if more than the share `max_removed` of the origin's rows would go.
        Each shard commits on its own, and repeating a sync that failed in some completes it.
        """
        origin = overrides.check_origin(origin)
        max_removed = limits.check_float("max_removed", max_removed, 0, 1)
        return self._put(spectra, origin, Mode.SYNC, max_removed, dry_run)

    def add_runs(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        origin: str | None = None,
        threads: int | None = None,
        include_removed: bool = False,
    ) -> Summary:
        """Add the MS2 scans of runs, given as files or folders. Each row gets the fields `file`, `scan` and `run`.

        Each run is added whole or not at all, and stays if a later one fails. One that is there already is not parsed
        again, even if it has been moved. A damaged or unfinished one gets a warning, and is listed in `left_out`.
        One that you have deleted stays out, unless `include_removed` is set.
        """
        origin = None if origin is None else overrides.check_origin(origin)
        return adding.add_runs(self._backend, adding.check_paths(paths), origin, threads, include_removed)

    def add_standards(
        self, table: PathLike, runs: RunsLike, *, method: str, encoding: str | None = None
    ) -> StandardsSummary:
        """Find the standards of a table in their runs, and store a spectrum for each adduct and collision energy.

        The table has a name, and a formula or structure. It may also have adducts, a file and an expected time.
        `method` names the chromatography, for `annotate`. Standards that are not found, or that cannot be told from an
        isomer, are listed in `missing`. A second call replaces the rows of the first, and keeps their corrections.
        `encoding` is that of the table.
        """
        if not isinstance(method, str) or not method.strip():
            raise InputError(f'method must be a name, such as "C18", not {method!r}')
        if self.model.ionization:
            raise InputError("standards are found by their precursors, which an EI library has no use for")
        listed = read_standards(output.check_path("table", table), encoding)
        return standards.add_standards(self._backend, listed, open_runs(runs, _open_archive), method)

    def corrections(self, where: Where | None = None) -> list[Correction]:
        """Return the `id` and `field` of each correction, with the source's value as `old` and yours as `new`.

        The source's value of a field that you removed is not kept. `update(reset=[...])` ends corrections.
        """
        where = self._backend.check_filter(where)
        return sorted(chain(*self._backend.map(lambda table: table.list_corrections(where))), key=lambda one: one[:2])

    def audit(self, where: Where | None = None, *, threads: int | None = None) -> Findings:
        """Look for mistakes among all rows, or among those that match, and change nothing.

        Each finding has its evidence and, where one follows, a proposed value. `update_from` applies a table of them.
        """

        def search(queries: list[Spectrum], k: int, given: dict[str, Any]) -> Results[SpectrumHit]:
            options = SpectralOptions.parse(k, given | {"rank_by": "entropy", "threads": threads})
            return Results(self._backend.search_many(queries, options))

        return auditing.audit(partial(self.rows, where=where), self.count(where), search, self.model)

    def set_model(self, model: SpectralModel) -> None:
        """Replace the model, and with it the tolerance. This compacts, and builds the index from the original peaks.

        Shards refuse searches until all have the new model.
        """
        self._backend.map(lambda table: table.set_model(model), writing=True)

    def reclean(self) -> None:
        """Clean the original peaks anew, as this release does. Opening a library for writing does so if needed."""
        self._backend.map(SpectrumTable.reclean, writing=True)

    def export(self, file: PathLike, where: Where | None = None) -> None:
        """Write all spectra, or those that match, as MGF or MSP, by the file's ending, which .gz may follow."""
        paths = sorted({path for path in self._list_values("file", _OUR_PATHS) if isinstance(path, str)})
        short_names = dict(zip(paths, shorten(paths), strict=True))

        def without_folders(spectrum: Spectrum) -> Spectrum:
            if isinstance(path := spectrum.metadata.get("file"), str) and path in short_names:
                spectrum.metadata["file"] = short_names[path]
            return spectrum

        write(file, map(without_folders, self.rows(where=where)))

    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> int:
        """Delete the rows with these ids, or those that match `where`, and return how many there were.

        A run's `file` may be given without its folders, if no other run has that name.
        """
        for name in filters.list_texts(filters.parse(where), "file"):
            paths = sorted(set(self._list_values("file", Checked({"$and": [where, {"file": name}]}))), key=str)
            if len(paths) > 1:
                raise InputError(f"{name} may be {paths[0]} or {paths[1]}; give as much of the path as tells which")
        return super().delete(ids, where=where)

    # Searching

    def _parse(self, queries: Sequence[Spectrum], k: int | None, given: Mapping[str, Any]) -> SpectralOptions:
        options = SpectralOptions.parse(k, given)
        if (messages := list_query_warnings(queries, options.mode, options.window)) and not self.model.ionization:
            for message in messages:
                warn(message)
        return options

    def search(
        self, spectrum: SpectrumLike, k: int | None = None, **options: Unpack[SpectralSearch]
    ) -> Hits[SpectrumHit]:
        """Return the `k` best spectra for a query: by default 10, or all that reach `min_score`.

        `recall` is the share of the best matches to find, and 1 is exact. `where` filters on metadata. `epsilon`
        allows for data that the model does not quite fit.

        `mode` is "identity" (precursors within `precursor_tolerance`), "open", "neutral-loss" or "hybrid"; a query
        without a precursor is searched open, with a warning. `rank_by` is "likelihood", "entropy" or "cosine", and
        the last two are always exact. Opposite ion modes do not match unless `any_ion_mode` is set.

        The others narrow the rows before the best are chosen: to the best with each value of the field `one_per`,
        to retention times within `rt_tolerance` seconds, to a least number of matched peaks, to the query's
        charge, and to retention indices within `ri_tolerance`. An unknown time, charge or index matches any.
        """
        queries = [as_spectrum(spectrum)]
        return self._backend.search(queries, self._parse(queries, k, options))

    def search_many(
        self, spectra: Spectra, k: int | None = None, **options: Unpack[SpectralSearch]
    ) -> Results[SpectrumHit]:
        """Search for each spectrum as `search` does, on one snapshot. `threads` defaults to the number of cores."""
        queries = list(iter_spectra(spectra))
        found = self._backend.search_many(queries, self._parse(queries, k, options))
        return Results(found, query_ids(queries), about(queries))

    def plot(
        self, query: SpectrumLike, file: PathLike, *, hit: str | None = None, **options: Unpack[SpectralSearch]
    ) -> None:
        """Draw a query above a library spectrum, as .png or .svg, with the matched peaks marked.

        `hit` is that spectrum's id. By default it is the best hit of a search with these options. This needs the
        extra "plot".
        """
        spectrum = as_spectrum(query)
        options.setdefault("recall", 1)
        hits = self.search(spectrum, _HITS_TO_FIND_ONE if hit else 1, **options)
        found = next((one for one in hits if hit in (None, one.id)), None)
        if (id := found.id if found else hit) is None:
            raise InputError(f'the query {spectrum.id!r} has no hit; try mode="open" (--mode open)')
        plots.mirror(Path(file), self.model, spectrum, self.get(id), options.get("mode", "identity"), found)

    def occurrences(
        self,
        spectrum: SpectrumLike,
        by: str | Sequence[str] = "file",
        *,
        min_score: float = 0.7,
        rank_by: Measure = "entropy",
        **options: Unpack[MatchKeywords],
    ) -> Occurrences:
        """Count all the rows that match a spectrum, for each value of one or more fields.

        The options are those of `search`. The count is exact.
        """
        fields, query = counting.check_fields(by), as_spectrum(spectrum)
        chosen = self._parse(
            [query],
            None,
            {**options, "min_score": limits.check_float("min_score", min_score), "rank_by": rank_by, "recall": 1},
        )
        self._require_fields(fields)
        own = dataclasses.replace(chosen, where=self._backend.check_filter(chosen.where)).to_sendable()
        return counting.merge(
            self._backend.map_alike(lambda table: counting.count_in_table(table, query, own, fields)), fields
        )

    def find(
        self,
        fragments: float | Iterable[float] = (),
        losses: float | Iterable[float] = (),
        *,
        min_intensity: float = 0.01,
        tolerance: str | None = None,
        where: Where | None = None,
    ) -> list[str]:
        """Return the sorted ids of the rows that have all these fragments, by m/z, and all these neutral losses.

        A peak counts if it has the share `min_intensity` of its spectrum's base peak, and is not in the precursor's
        region. Under 0.01 the index cannot help, and every row is read. `tolerance` defaults to the library's.
        """
        query = peak_search.parse_query(fragments, losses, min_intensity, tolerance)
        where = self._backend.check_filter(where)
        return sorted(chain(*self._backend.map(lambda table: peak_search.find_rows(table, query, where))))

    # Identifying

    def _prepare_identifier(
        self, window: str, rt_tolerance: float | None, where: Where | None, threads: int | None
    ) -> run.Identifier:
        first, *_ = states = self._backend.map_alike(run.FolderState.read)
        run.require_ms2(first.codec)
        calibration, provenance = first.calibration or model.load_default(), run.describe_library(states)
        provenance.update(precursor_tolerance=window, rt_tolerance=rt_tolerance, where=where and to_plain(where))

        def first_hits(scans: Sequence[Spectrum], window: str) -> Results[SpectrumHit]:
            return self.search_many(
                scans, 1, threads=threads, rank_by="entropy", precursor_tolerance=window, where=where
            )

        return run.Identifier(
            find=partial(run.find_candidates, self._backend),
            first_hits=first_hits,
            find_names=partial(run.find_names, self._backend),
            options=IdentifyOptions(window, calibration.group_by, rt_tolerance, where, threads),
            model=calibration,
            codec=first.codec,
            size=provenance["library_spectra"] if where is None else self.count(where),
            provenance=provenance,
        )

    def identify(
        self,
        spectra: Spectra,
        *,
        precursor_tolerance: str = "0.01 Da",
        rt_tolerance: float | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Identifications:
        """Give each query its likeliest compound and the alternatives, with two probabilities and their q-values.

        `match_probability` is that the query is this compound or an isomer, and `probability` that it is this very
        one. Give all queries of a sample at once, since they show how many of its compounds the library has. Where the
        calibration does not apply, there is a warning. Decoys are never identified.
        """
        identifier = self._prepare_identifier(precursor_tolerance, rt_tolerance, where, threads)
        return Identifications(run.identify(identifier, list(iter_spectra(spectra))))

    def annotate(
        self,
        runs: RunsLike,
        features: PathLike | None = None,
        samples: PathLike | None = None,
        *,
        fdr: float = 0.05,
        method: str | None = None,
        standards_origin: str | None = None,
        rt_tolerance: float | None = None,
        where: Where | None = None,
        precursor_tolerance: str = "0.01 Da",
        threads: int | None = None,
        encoding: str | None = None,
    ) -> Study:
        """Make a table of compounds by sample, with a confidence from 1 to 3 for each row.

        `runs` are files or folders, what `read` returns, or an archive. With a table of `features`, each feature is a
        row, and the runs or exported spectra annotate them. Otherwise a row is a compound at one retention time.
        `samples` is a table that says which files are blanks. `fdr` is the share of the rows that may be wrong.

        `method` names the standards whose times apply: those that `add_standards` made, and any rows of that method
        with the origin `standards_origin`. Their drift is found and taken out. `rt_tolerance` is how far apart the
        scans of one peak may be; the default is 15 seconds. `encoding` is that of the tables.
        """
        reach = _RT_TOLERANCE if rt_tolerance is None else limits.check_float("rt_tolerance", rt_tolerance, 0, 1e9)
        options = annotating.StudyOptions(
            features=None if features is None else read_features(output.check_path("features", features), encoding),
            samples=None if samples is None else output.check_path("samples", samples),
            fdr=limits.check_float("fdr", fdr, 0, 1),
            reach=reach,
            standards=() if method is None else self._read_standards(method, standards_origin),
            encoding=encoding,
        )
        identifier = self._prepare_identifier(precursor_tolerance, None, where, threads)
        identifier.provenance.update(fdr=options.fdr, method=method, rt_tolerance=reach)
        identifier.provenance.update(features=features and Path(features).name, samples=samples and Path(samples).name)
        result = annotating.annotate(identifier, open_runs(runs, _open_archive), options)
        if history.to_digest(self._backend.map(SpectrumTable.sum_content)) != identifier.provenance["library_digest"]:
            warn("the library changed during annotate, so the runs were not all compared with the same spectra")
        if method is None and (own := next(self.rows(where=_select_standards(None)), None)):
            result.counts.append(
                f"for confidence 1, name the method of the standards, such as {own.metadata['method']}"
            )
        return Study(result)

    def _read_standards(self, method: str, origin: str | None) -> list[Metadata]:
        rows = [to_metadata(row) for row in self.rows(where=_select_standards(origin))]
        standards = [
            row | {"retention_time": to_number(row["retention_time"])} for row in rows if row["method"] == method
        ]
        if not (standards := [row for row in standards if math.isfinite(row["retention_time"])]):
            known = ", ".join(sorted({str(row["method"]) for row in rows})[:10])
            advice = f"its methods are {known}" if known else "add_standards (dshdb add-standards) stores some"
            advice += "; rows that were added in another way need standards_origin (--standards-origin)"
            raise InputError(f"the library has no standard with a retention time for the method {method!r}; {advice}")
        return sorted(standards, key=lambda row: str(row.get("name")))

    def calibrate(
        self, group_by: str = "inchikey", across: str | None = None, *, precursor_tolerance: str = "0.01 Da"
    ) -> Calibration:
        """Learn the probabilities of `identify` from the library's replicates, and keep the result with it.

        Spectra that share the field `group_by` are of one compound. With `across`, such as the laboratory, a spectrum
        is matched only with those that differ in that field. Returns how well it holds on spectra that were left out.
        """
        if not isinstance(group_by, str) or not isinstance(across, str | None):
            raise InputError("group_by and across must be the names of fields")
        run.require_ms2(codec := self._read_codec())
        options = IdentifyOptions(precursor_tolerance, group_by.lower(), holdout_field=(across or "").lower())
        weight = codec.parameters.precursor_weight
        find = partial(run.find_candidates, self._backend)
        data = training_set.build_training_set(find, self.rows(), self.count(), options, weight)
        result = calibrate.cross_validate(data, options, codec, model.load_default())
        document = calibrate.train_model(data, options, codec, model.load_default()).to_document()
        self._backend.on_first(lambda table: table.write_note(CALIBRATION, document))
        return result

    # Comparing spectra with each other

    def pairs(self, min_score: float, **options: Unpack[SpectralPairing]) -> Pairs:
        """Return each pair that scores at least `min_score`, once.

        A pair is `(a, b, score, matched_peaks, precursor_difference)`.
        The options are those of `search`, and both spectra must match `where`. `a` is the smaller id, and the numbers
        are those of the hit `b` for the query `a`. The likelihood is not symmetric; entropy similarity and cosine are,
        but for a tolerance in ppm. `matched_peaks` are those that the score pairs, which for a hybrid cosine may be
        fewer than a hit has.
        """
        chosen = SpectralOptions.parse_for_pairs(limits.check_float("min_score", min_score), options)
        request, codec = chosen.unfiltered, self._read_codec()
        mode = chosen.mode if codec.has_precursors else "open"
        for message in list_query_warnings((), mode, chosen.window):
            warn(message)
        join = pair_join.PairJoin(codec, mode, chosen.window, codec.adapt(request.options), request.min_score)
        pieces = self._stream_join_input(chosen.where, pair_join.choose_projection(chosen.encoder))
        return slices.list_pairs(pieces, mode, chosen.window, partial(self._run_join, join, threads=chosen.threads))

    def cluster(
        self,
        min_score: float | None = None,
        *,
        precursor_tolerance: str = "20 ppm",
        where: Where | None = None,
        threads: int | None = None,
    ) -> Clusters:
        """Group replicate spectra.

        Two clusters merge while the mean likelihood score between them reaches `min_score`, which defaults to 21.
        Within a cluster, all precursors are within the tolerance, and no two ion modes or charges differ.
        An EI library needs no precursors, and its score is a cosine that defaults to 0.97.
        """
        codec = self._read_codec()
        least = cluster_join.choose_score(min_score, codec)
        join = cluster_join.ClusterJoin(codec, tolerances.of_precursors(precursor_tolerance), least)
        if not codec.has_precursors:
            rows = self._load_join_input(where, cluster_join.PROJECTION)
            return Clusters(rows, self._run_join(join, rows, threads))
        pieces = self._stream_join_input(where, cluster_join.PROJECTION)
        return slices.cluster(pieces, join.window, partial(self._run_join, join, threads=threads))

    def network(
        self,
        min_score: float = 0.7,
        *,
        min_matched_peaks: int = 6,
        neighbours: int | None = 10,
        max_component: int | None = 100,
        max_shift: float | None = None,
        tolerance: str | None = None,
        precursor_filter: bool = False,
        window_filter: bool = False,
        annotate: "BaseLibrary | None" = None,
        fdr: float = 0.05,
        features: PathLike | None = None,
        where: Where | None = None,
        threads: int | None = None,
    ) -> Network:
        """Make a molecular network as GNPS does, by the modified cosine of the roots of the original intensities.

        An edge stays if it is among the best `neighbours` of both its ends, and a component of over `max_component`
        nodes loses its weakest edges. `max_shift` limits the difference of precursors, and `tolerance` defaults to the
        library's. `precursor_filter` drops peaks within 17 Da of the precursor, and `window_filter` those that are not
        among the six strongest within 50 Da. `annotate` is a library that identifies the nodes, and names those whose
        `match_q_value` is at most `fdr`. A table of `features` gives each node its abundance in each sample.
        """
        if limits.check_float("min_score", min_score, 0, 1) == 0:
            raise InputError("min_score is a cosine, and must be above 0")
        if not isinstance(annotate, BaseLibrary | None):
            raise InputError(f"annotate must be an open library, not {type(annotate).__name__}")
        most_neighbours, largest = _cap("neighbours", neighbours), _cap("max_component", max_component)
        join = edges.EdgeJoin(
            tolerance=tolerances.of_fragments(self._read_codec().model.tolerance if tolerance is None else tolerance),
            least=float(min_score),
            least_matched=limits.check_int("min_matched_peaks", min_matched_peaks, 0, limits.PEAKS),
            max_shift=math.inf if max_shift is None else limits.check_float("max_shift", max_shift, 0),
            precursor_filter=bool(precursor_filter),
            window_filter=bool(window_filter),
        )
        rows = self._load_join_input(where, edges.PROJECTION)
        links = network.mutual_best(self._run_join(join, rows, threads), rows.size, most_neighbours)
        found = None if annotate is None else annotate.identify(decode_spectra(rows.rows), threads=threads)
        result = Network(rows, network.prune(links, rows.size, largest), found, limits.check_float("fdr", fdr, 0, 1))
        if features is not None:
            table = read_features(output.check_path("features", features), None)
            cells = list_abundances(table, list(decode_spectra(rows.rows)), _RT_TOLERANCE)
            for node, abundances in zip(result.nodes.values(), cells, strict=True):
                node |= abundances
        return result


class Library(BaseLibrary):
    """Spectra in a folder, with their original peaks and metadata."""

    def __init__(self, path: PathLike, *, readonly: bool, immutable: bool, timeout: float, at: At | None) -> None:
        self._table = SpectrumTable(path, readonly=readonly, immutable=immutable, timeout=timeout, at=at)
        super().__init__(self._table)

    @classmethod
    def create(
        cls,
        path: PathLike,
        tolerance: str | None = None,
        *,
        model: SpectralModel | None = None,
        ionization: str | None = None,
        exist_ok: bool = False,
        timeout: float = TIMEOUT,
    ) -> "Library":
        """Make a library in a new or empty folder.

        `tolerance` is for fragments, such as "0.01 Da" or "20 ppm". It defaults to the model's, or else to 0.01 Da.
        Without a model, a shipped one that suits the tolerance is used. With `exist_ok`, a library that is there, or
        that another process is making, is opened; it must have the tolerance, if one is given.
        `ionization="EI"` makes a library for GC-EI spectra, which compares nominal masses and needs no precursors.
        """
        parameters = choose(tolerance, model, ionization)
        tables.initialise(path, codecs.new_codec(parameters), OWN_FIELDS, {}, exist_ok=exist_ok, timeout=timeout)
        library = cls.open(path, timeout=timeout)
        if tolerance is not None and (found := library.model.tolerance) != str(parameters.encoding.tolerance):
            library.close()
            raise InputError(f"{path} exists with the tolerance {found}, not {tolerance}")
        if ionization is not None and not library.model.ionization:
            library.close()
            raise InputError(f"{path} exists, and is no EI library")
        return library

    @classmethod
    def open(
        cls,
        path: PathLike,
        *,
        readonly: bool = False,
        immutable: bool = False,
        timeout: float = TIMEOUT,
        at: At | None = None,
    ) -> "Library":
        """Open a library. The arguments are those of `dshdb.open`."""
        return cls(path, readonly=readonly, immutable=immutable, timeout=timeout, at=at)

    @property
    def path(self) -> Path:
        """The library's folder."""
        return self._table.path

    def _put(self, spectra: Spectra, origin: str | None, mode: Mode, max_removed: float, dry_run: bool) -> Summary:
        table = self._table
        return table.preview_sync(spectra, origin) if dry_run else table.put(spectra, origin, mode, max_removed)

    def explain(self, spectrum: SpectrumLike, k: int | None = None, **options: Unpack[SpectralSearch]) -> Explanation:
        """Search with the options of `search`, and report the route taken and the work done."""
        queries = [as_spectrum(spectrum)]
        return self._table.explain(queries, self._parse(queries, k, options))

    def evaluate(self, spectra: Spectra, k: int | None = None, **options: Unpack[SpectralSearch]) -> Evaluation:
        """Measure recall and speed against an exact search, with the options of `search`."""
        queries = list(iter_spectra(spectra))
        return self._table.evaluate(queries, self._parse(queries, k, options))
