package pagelog

import (
	"bytes"
	"errors"
	"path"
	"slices"
	"syscall"
	"testing"

	"graft"
	"graft/replica/internal/dirsync"
	"graft/replica/internal/diskspace"
	"graft/replica/internal/extent"
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

const dir = "/volume"

type testLog struct {
	*Log
	t    *testing.T
	disk *simdisk.Disk
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got the error %v, want %v", err, kind)
	}
}

func newTestLog(t *testing.T, disk *simdisk.Disk) *testLog {
	must(t, dirsync.MkdirAll(disk, dir))
	return &testLog{t: t, disk: disk, Log: New(Options{
		FS: disk, Dir: dir, Salt: 7, Space: diskspace.NewMonitor(disk, dir), FileSize: 3 * graft.PageSize,
		OnRotate: func() {}, OnFailure: func(error) {},
	})}
}

// recoverLog returns the log on a disk, and the changes that it replayed.
func recoverLog(t *testing.T, disk *simdisk.Disk) (*testLog, string, error) {
	l := newTestLog(t, disk)
	must(t, l.LoadFiles())
	var changes string
	err := l.Replay(record.Position{}, "/index", func(change []byte) error {
		changes += string(change)
		return nil
	})
	return l, changes, err
}

func wantChanges(t *testing.T, disk *simdisk.Disk, want string) *testLog {
	t.Helper()
	l, got, err := recoverLog(t, disk)
	must(t, err)
	if got != want {
		t.Fatalf("replayed %q, want %q", got, want)
	}
	return l
}

func pageOf(fill byte) []byte { return bytes.Repeat([]byte{fill}, graft.PageSize) }

// commit appends two pages that are filled with the letter, and the letter as a change.
func (l *testLog) commit(letter byte) (runs extent.Runs, err error) {
	err = l.Append(func(a *Appender) {
		runs = a.AddPage(a.AddPage(nil, 0, pageOf(letter)), 1, pageOf(letter))
		a.AddChange([]byte{letter})
	})
	return runs, err
}

func (l *testLog) mustCommit(letters string) (last extent.Run) {
	l.t.Helper()
	for _, letter := range []byte(letters) {
		runs, err := l.commit(letter)
		must(l.t, err)
		last = runs[0]
	}
	return last
}

func (l *testLog) mustCache(fill byte) extent.Run {
	var runs extent.Runs
	must(l.t, l.AppendToCache(1, func(a *Appender) { runs = a.AddPage(nil, 0, pageOf(fill)) }))
	return runs[0]
}

func (l *testLog) wantPages(r extent.Run, fill byte) {
	l.t.Helper()
	got := make([]byte, r.Count*graft.PageSize)
	_, err := l.ReadRun(r, got)
	must(l.t, err)
	if !bytes.Equal(got, bytes.Repeat(pageOf(fill), int(r.Count))) {
		l.t.Fatalf("wrong bytes in %v", r)
	}
}

func (l *testLog) failOnce(kind simdisk.Op, err error) {
	l.disk.SetHook(func(op simdisk.Op, _ string) error {
		if op != kind {
			return nil
		}
		l.disk.SetHook(nil)
		return err
	})
}

func flipBit(t *testing.T, disk *simdisk.Disk, at record.Position) *simdisk.Disk {
	name := path.Join(dir, FileName(at.File))
	content := disk.Files(dir)[name]
	content[at.Offset] ^= 1
	must(t, disk.Damage(name, content))
	return disk
}

func TestSyncedRecordsSurviveAPowerCut(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	last := l.mustCommit("abcde")
	must(t, l.Sync())
	l.mustCommit("f")
	if last.At.File < 3 {
		t.Fatal("the log did not move on to new files")
	}
	wantChanges(t, l.disk.AfterPowerCut(0, 0), "abcde").wantPages(last, 'e')

	// Replay makes durable what a killed process had only written.
	killed := wantChanges(t, l.disk.AfterKill(), "abcdef")
	wantChanges(t, killed.disk.AfterPowerCut(0, 0), "abcdef")
}

func TestAppendDuringASyncNeedsTheNextSync(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	l.mustCommit("a")
	l.disk.SetHook(func(op simdisk.Op, name string) error {
		if op == simdisk.Sync && name == dir { // the file has been synced by now
			l.disk.SetHook(nil)
			l.mustCommit("b")
		}
		return nil
	})
	must(t, l.Sync())
	must(t, l.Sync())
	wantChanges(t, l.disk.AfterPowerCut(0, 0), "ab")
}

func TestRedundantRecordCostsNoSync(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	l.mustCommit("a")
	must(t, l.Sync())
	must(t, l.AppendRedundant(func(a *Appender) { a.AddChange([]byte("b")) }))
	l.failOnce(simdisk.Sync, syscall.EIO)
	must(t, l.Sync())
	wantChanges(t, l.disk.AfterKill(), "ab")
}

func TestBadRecordIsATornTailUnlessItWasSealed(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	l.mustCommit("ab")
	inLastChange := l.End().Plus(-1)
	wantChanges(t, flipBit(t, l.disk.AfterKill(), inLastChange), "a")

	must(t, l.Sync())
	must(t, l.SealDurably())
	_, _, err := recoverLog(t, flipBit(t, l.disk.AfterKill(), inLastChange))
	wantError(t, err, graft.ErrDamaged)
}

func TestFailedSyncStopsAllWrites(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	run := l.mustCommit("a")
	l.failOnce(simdisk.Sync, syscall.EIO)
	wantError(t, l.Sync(), syscall.EIO)
	wantError(t, l.Sync(), syscall.EIO)
	_, err := l.commit('b')
	wantError(t, err, syscall.EIO)
	l.wantPages(run, 'a')
}

// A failure of the log may be ErrDamaged, which must not pass for a missing cache file.
func TestSyncCacheFailsIfTheLogFailsMeanwhile(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	for range 9 { // enough for several files
		l.mustCache('c')
	}
	l.disk.SetHook(func(op simdisk.Op, _ string) error {
		if op == simdisk.Sync {
			_ = l.Fail(graft.ErrDamaged)
		}
		return nil
	})
	wantError(t, l.SyncCache(), graft.ErrDamaged)
}

func TestOnlyAFullDiskAllowsAnotherWrite(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	first := l.mustCommit("a")
	l.failOnce(simdisk.Write, syscall.ENOSPC)
	_, err := l.commit('b')
	wantError(t, err, syscall.ENOSPC)
	if l.mustCommit("c").At.File == first.At.File {
		t.Error("the offsets of the failed write were used again")
	}
	must(t, l.Sync())
	wantChanges(t, l.disk.AfterPowerCut(0, 0), "ac")

	l.failOnce(simdisk.Write, syscall.EIO)
	for range 2 {
		_, err = l.commit('d')
		wantError(t, err, syscall.EIO)
	}
}

func TestCopySkipsDamagedPages(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	run := l.mustCommit("a")
	flipBit(t, l.disk, run.At.Plus(100))
	copies, damaged, err := l.Copy(extent.Runs{run}, ToCache)
	must(t, err)
	if !slices.Equal(damaged, extent.Runs{run.Part(0, 1)}) || len(copies) != 1 || copies[0].First != 1 {
		t.Fatalf("copied %v, and found %v damaged", copies, damaged)
	}
	must(t, l.SyncCache())
	wantChanges(t, l.disk.AfterPowerCut(0, 0), "").wantPages(copies[0], 'a')
}

func TestDeleteKeepsFilesThatMayBeNeeded(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	ids := []record.FileID{l.mustCommit("a").At.File, l.mustCache('b').At.File}
	deleteLeaves := func(opts DeleteOptions, want int) {
		t.Helper()
		_, err := l.Delete(ids, opts)
		must(t, err)
		if got := len(l.disk.Files(dir)); got != want {
			t.Fatalf("%d files are left, want %d", got, want)
		}
	}
	deleteLeaves(DeleteOptions{IndexDurable: true}, 2) // both are being appended to
	l.EndFile(ids[0])
	l.EndFile(ids[1])
	deleteLeaves(DeleteOptions{CacheIsOnlyCopy: true}, 2)
	deleteLeaves(DeleteOptions{}, 1)
	reading, err := l.Acquire(ids[0])
	must(t, err)
	deleteLeaves(DeleteOptions{IndexDurable: true}, 1)
	l.Release(reading)
	deleteLeaves(DeleteOptions{IndexDurable: true}, 0)
}

// A reference into the lost file would otherwise find another version of its page.
func TestIDOfALostCacheFileIsNotUsedAgain(t *testing.T) {
	l := newTestLog(t, simdisk.New())
	lost := l.mustCache('a')
	l = wantChanges(t, l.disk.AfterPowerCut(0, 0), "")
	l.Register([]record.FileID{lost.At.File})
	l.mustCache('b')
	_, err := l.ReadRun(lost, pageOf(0))
	wantError(t, err, graft.ErrDamaged)
}
