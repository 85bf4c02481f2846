"""A run of many tasks that loses no result, and goes on from where an earlier one stopped."""

from contextlib import closing
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

from stairverify.certificates.folder import BY_A_SOLVER, IN_PARTS, CertificateFolder
from stairverify.journal import Record
from stairverify.model.arrays import Array
from stairverify.questions.asking import InputVerifier
from stairverify.questions.radius import NOT_FOUND_AGAIN
from stairverify.runs.counterexamples import CounterexampleFolder, breaking_epsilon, file_name
from stairverify.runs.evidence import evidence
from stairverify.runs.fingerprint import fingerprint, source_fingerprint
from stairverify.runs.layouts import VERSION
from stairverify.runs.options import RunListener, RunOptions
from stairverify.runs.report.page import MOST_COUNTEREXAMPLES, page
from stairverify.runs.results import ResultFile
from stairverify.runs.tasks import UNKNOWN_FIELDS, Key, TaskList, TaskResult
from stairverify.runs.wording import certificate_notes, counted
from stairverify.runs.workers import run_tasks
from stairverify.runs.workload import Workload
from stairverify.runs.writing import WriteError, write


def run_batch(
    tasks: TaskList, workload: Workload, options: RunOptions, listener: RunListener
) -> list[Record]:
    """Run the tasks, and show and write the results. A failed write is raised only at the end."""
    batch = _Batch(tasks, workload, options, listener)
    records = batch.run()
    if folder := options.certificates:
        names, causes = ([r[name] for r in records] for name in ("certificate", "uncertified"))
        listener.show_notes(certificate_notes(folder, names, causes))
    if options.report is not None:
        text = page(
            workload, records, tasks.settings.get("step"), batch.counterexample, batch.evidence
        )
        write(options.report, text.encode())
    if batch.failure:
        raise batch.failure
    return records


class _Batch:
    def __init__(
        self, tasks: TaskList, workload: Workload, options: RunOptions, listener: RunListener
    ) -> None:
        self.tasks, self.workload, self.options, self.listener = tasks, workload, options, listener
        self.certificates = options.certificates
        if self.certificates:
            CertificateFolder(self.certificates, workload.model.network)  # to fail before any work
        uncertified = replace(options.for_tasks(0), certificates=None)
        self.verifier = InputVerifier(
            workload.model, workload.space, workload.requirement, uncertified
        )
        folder = options.counterexamples
        self.folder = (
            None if folder is None else CounterexampleFolder(folder, workload, self.verifier)
        )
        self.failure: WriteError | None = None
        self._fields = ["index", "file", *tasks.fields, "time_limit", "arithmetic", "id", "digest"]
        if "label" in self._fields:
            self._fields.insert(-1, "label_name")
        self._fields += ["certificate", "uncertified", *UNKNOWN_FIELDS] * (
            "counterexample" in tasks.fields
        )
        self._fields.append("runtime")
        self._records: dict[Key, Record] = {}
        self._witnesses: dict[int, tuple[float, Array]] = {}  # those that a report shows
        self._file: ResultFile | None = None

    @cached_property
    def evidence(self) -> Record:
        return evidence(self.workload, self.options)

    def run(self) -> list[Record]:
        """Work on what is open, and show the records. An interrupt or a failure keeps them."""
        waiting = self._resume()
        left = len(waiting)
        try:
            if self._file and waiting:
                self._file.start()
            options = self.options.for_tasks(len(waiting))
            results = run_tasks(self.tasks.work, waiting, self.workload, options, self.options.jobs)
            with closing(results):
                for key, result in results:
                    self._keep(key, result)
                    left -= 1
        finally:
            records = [self._records[key] for key in sorted(self._records)]
            unsaved = not self._close(left)
            if records:
                self.listener.show_records(records, unsaved)
        return records

    def counterexample(self, record: Record) -> Array | None:
        """The one that this run found, or that was saved, or else one that is found anew."""
        epsilon = breaking_epsilon(record)
        found_within, x = self._witnesses.get(record["index"], (None, None))
        if epsilon is None or found_within == epsilon:
            return x
        if self.folder and (x := self.folder.load(record)) is not None:
            return x
        sample = self.workload.sample(record["index"])
        return self.verifier.ask(sample, self.verifier.goal(sample), epsilon).counterexample

    def _resume(self) -> list[Key]:
        """Take up the earlier results, and return the tasks that are left."""
        if self.options.output is not None:
            self._file = self._result_file(self.options.output)
        try:
            self._records = self._file.resume(self.tasks.key_fields) if self._file else {}
            broken = [r for r in self._records.values() if breaking_epsilon(r) is not None]
            for record in broken:
                record["counterexample"] = (
                    file_name(record, self.workload) if record["counterexample"] else None
                )
            if self.folder:
                self.folder.adopt(broken, self.listener.show_notes)
            if self.certificates:
                present = {path.name for path in self.certificates.iterdir()}
                for record in self._records.values():
                    if str(record["certificate"]) not in present:
                        record["certificate"] = None
        except BaseException:
            if self._file:
                self._file.release(keep_journal=True)
            raise
        waiting = [key for key in self.tasks.keys if self._is_open(self._records.get(key))]
        if self._file and self._records:
            for key, record in self._records.items():
                self._file.add(key, self._named(record))
            kept = counted(len(self.tasks.keys) - len(waiting), "result")
            self.listener.show_notes(
                [f"{kept} kept from {self._file.path}, {len(waiting):,} to go"]
            )
        return waiting

    def _is_open(self, record: Record | None) -> bool:
        if record is None:
            return True
        if self.folder and breaking_epsilon(record) is not None and not record["counterexample"]:
            return True
        if self.certificates and _lacks_certificate(record):
            return True
        return record["timed_out"] and record["time_limit"] < self.options.timeout

    def _keep(self, key: Key, result: TaskResult) -> None:
        record = dict.fromkeys(self._fields) | result.fields | {"index": key[0]}
        x, earlier = result.counterexample, self._records.get(key, {})
        # A counterexample or a proof that is not found again in time still stands.
        if x is None and breaking_epsilon(earlier) is not None:
            record = dict(earlier)
        elif earlier.get("status") == "robust" and record["status"] == "unknown":
            record = earlier | {"uncertified": NOT_FOUND_AGAIN}
        record["time_limit"] = self.options.timeout if record["timed_out"] else None
        deployment = self.workload.model.network.deployment
        record["arithmetic"] = self.workload.arithmetic
        record["runtime"] = deployment and deployment.name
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
        record["counterexample"] = file_name(record, self.workload)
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
        data, row = self.workload.data, record["index"]
        record["file"], record["id"] = data.files[row], data.identifiers[row] or None
        if "label" in record:
            record["label_name"] = self.workload.class_name(record["label"])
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
                self.listener.complain(f"error: {error}")
            return False
        if left:
            done = f"{len(self.tasks.keys) - left:,} of {counted(len(self.tasks.keys), 'result')}"
            self.listener.complain(
                f"{self._file.path} has {done}; the same command goes on from there"
            )
        return True

    def _result_file(self, path: Path) -> ResultFile:
        workload, options, tasks = self.workload, self.options, self.tasks
        head = {
            "format": f"stairverify-{tasks.command}",
            "version": VERSION,
            "stairverify": version("stairverify"),
            "complete": False,
            "expected": len(tasks.keys),
            "settings": options.settings | tasks.settings,
            "runtime": workload.model.runtime,
            "arithmetic": workload.arithmetic,
            "notes": workload.notes,
            "evidence": self.evidence,
        }
        question = fingerprint(
            (source_fingerprint(), workload.model_fingerprint),
            (workload.data.inputs, workload.data.labels, workload.space, workload.requirement),
            (tasks.command, tasks.settings, options.method, options.solver, options.bounds),
        )
        return ResultFile(path, head, self._fields, tasks.keys, question, self.listener.show_notes)


def _lacks_certificate(record: Record) -> bool:
    has_proof = record.get("status") == "robust" or record.get("proved") is not None
    return (
        has_proof
        and not record["certificate"]
        and record["uncertified"] not in (BY_A_SOLVER, IN_PARTS)
    )
