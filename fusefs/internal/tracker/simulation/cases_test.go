package simulation

import (
	"fmt"
	"math"
	"testing"

	"graft/fusefs/internal/tracker"
)

// Each test here reproduces, in as few steps as possible, a bug that a seed has found.

// runScenario runs a scenario without ticks. The oracle checks each of its steps.
func runScenario(t *testing.T, c conditions, scenario func(*world)) {
	w := newWorld(t, 1, counters{})
	w.conditions = c
	w.tickOdds = math.MaxInt
	w.pageSize = 1024
	w.run(memoryDir(t), scenario)
}

func (w *world) mustConnect(s settings) *process {
	s.cachePages = 2000
	s.journalLimit = -1
	p := w.connect(s)
	if p == nil {
		w.failf("a connection is locked out")
	}
	return p
}

func (p *process) mustExec(statements ...string) {
	for _, sql := range statements {
		p.w.must(p.exec(sql))
	}
}

func rows(first, last int) string {
	return fmt.Sprintf("insert or replace into t select value, 1, randomblob(300) from generate_series(%d, %d)", first, last)
}

func (w *world) wantCommits(want uint64, work func()) {
	before := w.volume.Commits()
	work()
	if got := w.volume.Commits() - before; got != want {
		w.failf("that made %d commits, want %d", got, want)
	}
}

func TestADatabaseShrinksInOneCommit(t *testing.T) {
	for _, chunk := range []int64{0, 10000, 65536} {
		runScenario(t, conditions{}, func(w *world) {
			p := w.mustConnect(settings{journalMode: "delete", synchronous: syncFull})
			p.mustExec(rows(1, 60), "delete from t where id > 1")
			p.quit()
			w.wantCommits(1, func() {
				p = w.mustConnect(settings{journalMode: "delete", synchronous: syncFull, chunk: chunk})
				p.mustExec("vacuum")
				p.quit()
			})
		})
	}
}

func TestFramesThatPadASyncMakeNoCommit(t *testing.T) {
	runScenario(t, conditions{noPowersafeOverwrite: true}, func(w *world) {
		p := w.mustConnect(settings{journalMode: "wal", synchronous: syncFull})
		w.checkWhenIdle()
		w.wantCommits(1, func() {
			p.mustExec(rows(1, 5))
			w.checkWhenIdle()
			w.withFault(daemonKill, 0, p.query)
		})
	})
}

func TestALeftoverWALIndexIsNotTrusted(t *testing.T) {
	runScenario(t, conditions{}, func(w *world) {
		s := settings{journalMode: "wal", synchronous: syncFull}
		p := w.mustConnect(s)
		p.mustExec(rows(1, 5))
		older := w.folder.twin.clone()
		p.mustExec(rows(6, 10))
		wal := w.folder.twin[walName].data
		// The copy was taken in the middle of the second transaction.
		older[walName] = contentOf(wal[:len(wal)-1])
		w.replaceFiles(older, func() {
			w.killAll()
			w.must(w.copyIn(tracker.WAL, older[walName].data, true))
		})
		w.mustConnect(s).query()
		w.checkWhenIdle()
	})
}

func TestAJournalThatAChildKeepsOpenIsRolledBackAfterAPull(t *testing.T) {
	runScenario(t, conditions{pulls: true}, func(w *world) {
		s := settings{journalMode: "delete", synchronous: syncOff}
		old := w.mustConnect(s)
		old.mustExec(rows(1, 5))
		w.must(w.switchTo(w.history.current(), tracker.RollbackLocks, false))
		w.resyncTwin(w.history.last())

		writer := w.mustConnect(s)
		writer.mustExec("begin", "update t set n = 2")
		inherited, err := w.folder.open(journalName, tracker.ReadWrite)
		w.must(err)
		w.kill(writer)
		w.releaseAll()
		old.query()
		inherited.close(operator)
		w.checkWhenIdle()
	})
}

func TestAFailedWALCheckpointUndoesNoCommit(t *testing.T) {
	endings := []func(*process){
		(*process).quit,
		func(p *process) {
			w := p.w
			w.kill(p)
			w.releaseAll()
			idle, err := w.folder.open(databaseName, tracker.ReadWrite)
			w.must(err)
			w.must(w.folder.mount.unlink(tracker.WAL))
			w.resyncTwin(w.history.last())
			idle.close(operator)
		},
	}
	for _, end := range endings {
		runScenario(t, conditions{}, func(w *world) {
			p := w.mustConnect(settings{journalMode: "wal", synchronous: syncFull, exclusive: true, chunk: 65536})
			p.mustExec(rows(1, 5))
			if !w.withFault(failedSync, 0, func() { _ = p.exec("pragma wal_checkpoint") }) {
				w.failf("the checkpoint synced nothing")
			}
			w.wantCommits(0, func() { end(p) })
			w.checkWhenIdle()
		})
	}
}

func TestACopiedWALThatWasUsedIsDiscardedOnceTheFileIsReplaced(t *testing.T) {
	runScenario(t, conditions{}, func(w *world) {
		s := settings{journalMode: "wal", synchronous: syncFull}
		p := w.mustConnect(s)
		backup := w.history.current().database
		p.mustExec(rows(1, 5))
		files := w.folder.twin.clone()
		p.quit()
		w.replaceFiles(files, func() {
			w.must(w.copyIn(tracker.WAL, files[walName].data, true))
			w.must(w.copyIn(tracker.Database, files[databaseName].data, true))
		})
		w.mustConnect(s).mustExec(rows(6, 10))
		w.renameOver(backup)
		w.checkWhenIdle()
	})
}

func TestAPartialWALCheckpointFromOutsideIsWithheld(t *testing.T) {
	runScenario(t, conditions{journalsOutside: true}, func(w *world) {
		s := settings{journalMode: "wal", synchronous: syncOff, growth: byTruncate}
		writer := w.mustConnect(s)
		writer.mustExec(rows(1, 5))
		w.mustConnect(s).beginReading()
		writer.mustExec("update t set n = 2", "pragma wal_checkpoint")
		writer.quit()
		if state := w.folder.mount.tracker.State(); state != tracker.MaybeTorn {
			w.failf("the tracker is %v", state)
		}
	})
}

func TestAWALCheckpointOfFreePagesFromOutsideIsNoRollback(t *testing.T) {
	runScenario(t, conditions{journalsOutside: true}, func(w *world) {
		s := settings{journalMode: "wal", synchronous: syncFull}
		writer := w.mustConnect(s)
		writer.mustExec(rows(1, 20), "delete from t", "pragma wal_checkpoint(truncate)", rows(1, 20))
		reader := w.mustConnect(s)
		reader.beginReading()
		// The checkpoint leaves out the pages that are written again here.
		writer.mustExec("delete from t where id between 10 and 18", "insert into t values(99, 1, randomblob(9000))", "pragma wal_checkpoint")
		writer.quit()
		w.readAll()
	})
}

func TestLeavingWALModeAndComingBackIsNotWithheld(t *testing.T) {
	runScenario(t, conditions{}, func(w *world) {
		w.mustConnect(settings{journalMode: "wal", synchronous: syncFull}).quit()
		p := w.mustConnect(settings{journalMode: "memory", synchronous: syncOff})
		p.mustExec(rows(1, 5), "pragma journal_mode=wal")
		p.quit()
		w.checkWhenIdle()
	})
}

func TestAPullUnderAWALReachesAConnectionThatPredatesIt(t *testing.T) {
	runScenario(t, conditions{pulls: true}, func(w *world) {
		idle := w.mustConnect(settings{journalMode: "delete", synchronous: syncFull})
		idle.mustExec(rows(1, 5))
		base := w.history.current().database
		idle.mustExec("update t set n = 2")
		idle.query()
		inWAL := w.mustConnect(settings{journalMode: "wal", synchronous: syncFull})
		inWAL.query()

		// Another client's transaction on the same base has the same change counter.
		other, err := w.auditor.with(plainFiles{databaseName: contentOf(base)}, func() error { return w.auditor.conn.Exec("update t set n = 3") })
		w.must(err)
		exclusion, unlock := w.exclude()
		w.must(w.switchTo(w.stateOf(other), exclusion, false))
		unlock(true)
		w.resyncTwin(w.history.last())
		inWAL.quit()
		idle.query()
	})
}

func TestAFailedCommitIsUndoneOrReported(t *testing.T) {
	for _, exclusive := range []bool{false, true} {
		runScenario(t, conditions{remoteDurability: true}, func(w *world) {
			p := w.mustConnect(settings{journalMode: "wal", synchronous: syncFull, exclusive: exclusive})
			p.mustExec(rows(1, 5))
			for range 2 { // a program that tries again writes the same frames
				if !w.withFault(failedSync, 0, func() { _ = p.exec("update t set n = 2") }) {
					w.failf("the commit synced nothing")
				}
				w.checkWhenIdle()
				cause, _ := w.folder.mount.tracker.Withheld()
				rewound := w.fingerprint(w.volume.newest().data) == w.history.current().hash
				if rewound == exclusive || exclusive != (cause == tracker.FailedCommit) {
					w.failf("rewound: %v, with the cause %v", rewound, cause)
				}
			}
			p.mustExec("update t set n = 3")
			w.checkWhenIdle()
		})
	}
}

// The rollback writes back neither the first page nor the free ones that were spilled.
func TestARollbackOfSpilledFreePagesMakesNoCommit(t *testing.T) {
	runScenario(t, conditions{}, func(w *world) {
		w.pageSize = 4096
		p := w.mustConnect(settings{journalMode: "persist", synchronous: syncFull})
		p.mustExec(rows(1, 200), "delete from t where id > 60", "pragma cache_size = 5")
		w.wantCommits(0, func() {
			p.mustExec("begin", "update t set n = 2", "insert into t values(500, 1, randomblob(30000))", "rollback")
		})
	})
}

func TestAPullShowsZerosWhereADatabaseHasShrunk(t *testing.T) {
	for _, mode := range []string{"delete", "wal"} {
		runScenario(t, conditions{pulls: true}, func(w *world) {
			w.pageSize = 16384
			p := w.mustConnect(settings{journalMode: mode, synchronous: syncFull, chunk: 1 << 18})
			p.mustExec("insert into t values(1, 1, zeroblob(100000))")
			zeros := w.history.current()
			p.mustExec("update t set pad = randomblob(100000)", "pragma wal_checkpoint(truncate)",
				"delete from t", "vacuum", "pragma wal_checkpoint(truncate)", rows(1, 1))
			exclusion, unlock := w.exclude()
			w.must(w.switchTo(zeros, exclusion, false))
			unlock(true)
			w.resyncTwin(w.history.last())
			w.readAll()
		})
	}
}
