"""A run of many tasks that loses no result, and goes on from where an earlier one stopped."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

from stairverify.certificates.folder import BY_A_SOLVER, IN_PARTS, CertificateFolder
from stairverify.cli.counterexamples import Folder, breaking_epsilon, file_name
from stairverify.cli.destinations import WriteError, write
from stairverify.cli.evidence import evidence
from stairverify.cli.fingerprint import fingerprint, source_fingerprint
from stairverify.cli.layouts import VERSION
from stairverify.cli.report.page import MOST_COUNTEREXAMPLES, page
from stairverify.cli.results import ResultFile
from stairverify.cli.study import Study
from stairverify.cli.terminal import certificate_notes, complain, counted, show_notes
from stairverify.cli.workers import UNKNOWN_FIELDS, Key, TaskResult, Work, run_tasks
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.questions.asking import InputVerifier, VerifierOptions
from stairverify.questions.radius import NOT_FOUND_AGAIN

_SETTINGS = (
    *("model", "labels", "scale", "offset", "clip", "method", "solver", "timeout", "mean", "std"),
    *("feature_epsilon", "feature_min", "feature_max", "fixed", "tolerance"),
    *("arithmetic", "integer", "ties", "label", "classes", "columns", "skip_columns"),
    *("model_output", "bounds", "runtime", "brightness", "contrast", "features", "patch"),
    *("quantize", "raw_type"),
)


@dataclass(frozen=True)
class Plan:
    command: str
    work: Work
    keys: Sequence[Key]  # of the tasks, in the order of work
    key_fields: Sequence[str]
    fields: Sequence[str]  # those of a record that the command adds, in order
    # Prints the records. With the flag set no file holds them, so it lists every one.
    show: Callable[[list[Record], bool], None]
    settings: Record = field(default_factory=dict)  # the command's own, that shape its answers


def conduct(plan: Plan, study: Study, options: argparse.Namespace) -> list[Record]:
    """Run the tasks, and show and write the results. A failed write is raised only at the end."""
    campaign = _Campaign(plan, study, options)
    records = campaign.run()
    if folder := campaign.certificates:
        names = [record["certificate"] for record in records]
        show_notes(certificate_notes(folder, names, [record["uncertified"] for record in records]))
    if getattr(options, "report", None) is not None:
        text = page(
            study, records, plan.settings.get("step"), campaign.counterexample, campaign.evidence
        )
        write(Path(options.report), text.encode())
    if campaign.failure:
        raise campaign.failure
    return records


class _Campaign:
    def __init__(self, plan: Plan, study: Study, options: argparse.Namespace) -> None:
        self.plan, self.study, self.options = plan, study, options
        effort = _effort(options, 0)
        self.certificates = None if effort.certificates is None else Path(effort.certificates)
        if self.certificates:
            CertificateFolder(self.certificates, study.model.network)  # to fail before any work
        self.verifier = InputVerifier(study.model, study.space, study.requirement, effort).changed(
            certificates=None
        )
        folder = getattr(options, "counterexamples", None)
        self.folder = None if folder is None else Folder(Path(folder), study, self.verifier)
        self.failure: WriteError | None = None
        self._fields = ["index", "file", *plan.fields, "time_limit", "arithmetic", "id", "digest"]
        if "label" in self._fields:
            self._fields.insert(-1, "label_name")
        self._fields += ["certificate", "uncertified", *UNKNOWN_FIELDS] * (
            "counterexample" in plan.fields
        )
        self._fields.append("runtime")
        self._records: dict[Key, Record] = {}
        self._witnesses: dict[int, tuple[float, Array]] = {}  # those that a report shows
        self._file: ResultFile | None = None

    @cached_property
    def evidence(self) -> Record:
        return evidence(self.study, self.options)

    def run(self) -> list[Record]:
        """Work on what is open, and show the records. An interrupt or a failure keeps them."""
        waiting = self._resume()
        left = len(waiting)
        try:
            if self._file and waiting:
                self._file.start()
            effort = _effort(self.options, len(waiting))
            tasks = run_tasks(self.plan.work, waiting, self.study, effort, self.options.jobs)
            with closing(tasks):
                for key, result in tasks:
                    self._keep(key, result)
                    left -= 1
        finally:
            records = [self._records[key] for key in sorted(self._records)]
            unsaved = not self._close(left)
            if records:
                self.plan.show(records, unsaved)
        return records

    def counterexample(self, record: Record) -> Array | None:
        """The one that this run found, or that was saved, or else one that is found anew."""
        epsilon = breaking_epsilon(record)
        found_within, x = self._witnesses.get(record["index"], (None, None))
        if epsilon is None or found_within == epsilon:
            return x
        if self.folder and (x := self.folder.load(record)) is not None:
            return x
        sample = self.study.sample(record["index"])
        return self.verifier.ask(sample, self.verifier.goal(sample), epsilon).counterexample

    def _resume(self) -> list[Key]:
        """Take up the earlier results, and return the tasks that are left."""
        if self.options.output is not None:
            self._file = self._result_file()
        try:
            self._records = self._file.resume(self.plan.key_fields) if self._file else {}
            broken = [r for r in self._records.values() if breaking_epsilon(r) is not None]
            for record in broken:
                record["counterexample"] = file_name(record) if record["counterexample"] else None
            if self.folder:
                self.folder.adopt(broken)
            if self.certificates:
                present = {path.name for path in self.certificates.iterdir()}
                for record in self._records.values():
                    if str(record["certificate"]) not in present:
                        record["certificate"] = None
        except BaseException:
            if self._file:
                self._file.release(keep_journal=True)
            raise
        waiting = [key for key in self.plan.keys if self._is_open(self._records.get(key))]
        if self._file and self._records:
            for key, record in self._records.items():
                self._file.add(key, self._named(record))
            kept = counted(len(self.plan.keys) - len(waiting), "result")
            show_notes([f"{kept} kept from {self._file.path}, {len(waiting):,} to go"])
        return waiting

    def _is_open(self, record: Record | None) -> bool:
        if record is None:
            return True
        if self.folder and breaking_epsilon(record) is not None and not record["counterexample"]:
            return True
        if self.certificates and _lacks_certificate(record):
            return True
        return record["timed_out"] and record["time_limit"] < float(self.options.timeout)

    def _keep(self, key: Key, result: TaskResult) -> None:
        record = dict.fromkeys(self._fields) | result.fields | {"index": key[0]}
        x, earlier = result.counterexample, self._records.get(key, {})
        # A counterexample or a proof that is not found again in time still stands.
        if x is None and breaking_epsilon(earlier) is not None:
            record = dict(earlier)
        elif earlier.get("status") == "robust" and record["status"] == "unknown":
            record = earlier | {"uncertified": NOT_FOUND_AGAIN}
        record["time_limit"] = float(self.options.timeout) if record["timed_out"] else None
        record["arithmetic"], record["runtime"] = self.study.arithmetic, self.study.source.runtime
        self._records[key] = self._named(record)
        if self._file:
            self._file.log(record)
        if x is not None and (epsilon := breaking_epsilon(record)) is not None:
            self._remember(record, epsilon, x)
            self._save(record, x, earlier)
        if self._file:
            self._file.add(key, record)

    def _save(self, record: Record, x: Array, earlier: Record) -> None:
        if self.folder is None:
            return
        try:
            self.folder.save(record, x)
        except WriteError as error:
            self.failure = error
            return
        record["counterexample"] = file_name(record)
        if earlier.get("counterexample") not in (None, record["counterexample"]):
            self.folder.remove(earlier)

    def _remember(self, record: Record, epsilon: float, x: Array) -> None:
        index, known = record["index"], self._witnesses
        if record["label"] == record["predicted"] and epsilon <= known.get(index, (epsilon,))[0]:
            known[index] = epsilon, x
            if len(known) > MOST_COUNTEREXAMPLES:
                del known[max(known, key=lambda row: (known[row][0], row))]

    def _named(self, record: Record) -> Record:
        """Names are not part of a question, so a file may have been renamed since."""
        data, row = self.study.data, record["index"]
        record["file"], record["id"] = data.files[row], data.identifiers[row] or None
        if "label" in record:
            record["label_name"] = self.study.class_name(record["label"])
        return record

    def _close(self, left: int) -> bool:
        """Whether all that was to be saved was."""
        if self._file is None:
            return True
        try:
            self._file.close(complete=not left)
        except WriteError as error:
            self._file.release(keep_journal=True)
            self.failure = error
            if left:
                complain(f"error: {error}")
            return False
        if left:
            done = f"{len(self.plan.keys) - left:,} of {counted(len(self.plan.keys), 'result')}"
            complain(f"{self._file.path} has {done}; the same command goes on from there")
        return True

    def _result_file(self) -> ResultFile:
        study, options, plan = self.study, self.options, self.plan
        settings = {name: getattr(options, name) for name in _SETTINGS if name in options}
        head = {
            "format": f"stairverify-{plan.command}",
            "version": VERSION,
            "stairverify": version("stairverify"),
            "complete": False,
            "expected": len(plan.keys),
            "settings": settings | plan.settings,
            "runtime": study.model.runtime,
            "arithmetic": study.arithmetic,
            "notes": study.notes,
            "evidence": self.evidence,
        }
        question = fingerprint(
            (source_fingerprint(), study.model_fingerprint),
            (study.data.inputs, study.data.labels, study.space, study.requirement),
            (plan.command, plan.settings, options.method, options.solver, options.bounds),
        )
        return ResultFile(Path(options.output), head, self._fields, plan.keys, question)


def _lacks_certificate(record: Record) -> bool:
    has_proof = record.get("status") == "robust" or record.get("proved") is not None
    return (
        has_proof
        and not record["certificate"]
        and record["uncertified"] not in (BY_A_SOLVER, IN_PARTS)
    )


def _effort(options: argparse.Namespace, tasks: int) -> VerifierOptions:
    """Cores that get no task of their own become threads."""
    threads = max(options.jobs // max(tasks, 1), 1)
    progress = None if tasks == 1 else False
    timeout, folder = float(options.timeout), getattr(options, "certificates", None)
    return VerifierOptions(
        options.method, options.solver, timeout, threads, progress, options.bounds, folder
    )
