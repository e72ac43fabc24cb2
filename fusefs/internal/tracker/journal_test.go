package tracker

import (
	"errors"
	"testing"
)

const (
	writerProcess LockOwner = iota + 1
	childProcess
)

func TestOnlyALiveWriterClosesTheJournalWithoutTheDatabase(t *testing.T) {
	var database, journal Handle
	database.Flush(childProcess)
	journal.Flush(childProcess)
	if journal.closedWithout(&database) {
		t.Error("a child that closed both files counts as a live writer")
	}
	journal.Flush(writerProcess)
	if !journal.closedWithout(&database) {
		t.Error("the writer's close of the journal was missed")
	}
}

func TestASecondWriterIsRefusedUntilTheFirstIsGone(t *testing.T) {
	first := &Handle{access: ReadWrite}
	second := &Handle{access: ReadWrite}
	var txn journalTxn
	must(t, txn.admitWriter(first, &Handle{}))
	if err := txn.admitWriter(second, &Handle{}); !errors.Is(err, ErrBusy) {
		t.Errorf("beside a live writer: got %v", err)
	}
	first.released = true
	if err := txn.admitWriter(second, &Handle{}); err != nil || !txn.abandoned {
		t.Errorf("after a dead writer: got %v, and the writes count as a rollback: %v", err, txn.abandoned)
	}
}

// The cases are the rows of the table in docs/tracker.md.
func TestTheOutcomeOfUnlinkingAJournal(t *testing.T) {
	closeJournal := func(j *rollbackJournal) {
		j.txn.writersJournal.Flush(writerProcess)
		j.sides.get(Journal).connections = 0
	}
	closeBoth := func(j *rollbackJournal) {
		j.txn.writer.Flush(writerProcess)
		j.txn.writersJournal.Flush(writerProcess)
	}
	release := func(j *rollbackJournal) { j.txn.writer.released = true }
	rollBack := func(j *rollbackJournal) { applyAll(t, j.file, writePage(0, database(1, "a"))) }
	syncJournal := func(j *rollbackJournal) { j.sides.get(Journal).synced = true }
	syncDatabase := func(j *rollbackJournal) { j.txn.noteDatabaseSync(j.txn.writer) }
	failWrite := func(j *rollbackJournal) { j.txn.writeFailed = true }
	type steps []func(*rollbackJournal)

	for name, test := range map[string]struct {
		steps steps
		want  journalOutcome
	}{
		"the writer is released":            {steps{syncDatabase, release}, outcomeDiscard},
		"the database is unchanged":         {steps{rollBack, closeJournal}, outcomeRolledBack},
		"the database is synced":            {steps{syncJournal, syncDatabase, closeJournal}, outcomeCommit},
		"a syncing writer may be dead":      {steps{syncJournal, closeBoth}, outcomeDiscard},
		"a non-syncing writer may be dead":  {steps{closeBoth}, outcomeWithhold},
		"the journal is open":               {nil, outcomeInUse},
		"only the journal is synced":        {steps{syncJournal, closeJournal}, outcomeWithhold},
		"the writer may have given up":      {steps{failWrite, closeJournal}, outcomeWithhold},
		"the writer has synchronous at off": {steps{closeJournal}, outcomeCommit},
	} {
		file, _ := newTestFile(database(1, "a"))
		journal := &Handle{kind: Journal}
		sides := &sideFiles{byKind: [kinds]*sideFile{Journal: {connections: 1, newestConnection: journal}}}
		j := &rollbackJournal{file: file, sides: sides, handles: newHandleSet()}
		must(t, j.txn.admitWriter(&Handle{access: ReadWrite}, journal))
		applyAll(t, file, writePage(0, database(2, "b")))
		for _, step := range test.steps {
			step(j)
		}
		if got := j.outcomeAtUnlink(); got != test.want {
			t.Errorf("%s: got outcome %d, want %d", name, got, test.want)
		}
	}
}
