package transfer

import (
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"graft"
	"graft/remote/remotetest"
)

var databaseContent = slices.Concat(sqliteMagic, make([]byte, graft.PageSize))

// A lockHolder stands in for a SQLite connection in another process. It uses Linux's
// open file description locks, which conflict with this process's own fcntl locks.
//
// Its file stays open until the test ends, because closing any descriptor of a
// file would release the Source's locks on that file.
type lockHolder struct{ file *os.File }

func newLockHolder(t *testing.T, path string) lockHolder {
	file := must(os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600))
	t.Cleanup(func() { _ = file.Close() })
	return lockHolder{file}
}

func (h lockHolder) set(lockType int16, start, length int64) (succeeded bool) {
	return unix.FcntlFlock(h.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: lockType, Start: start, Len: length}) == nil
}

func (h lockHolder) tryLock(start, length int64) bool { return h.set(unix.F_WRLCK, start, length) }

func (h lockHolder) unlockAll() { h.set(unix.F_UNLCK, 0, 0) }

func TestADatabaseIsLockedAgainstChangesUntilClose(t *testing.T) {
	path := newFile(t, databaseContent)
	writer := newLockHolder(t, path)
	walCheckpoint := newLockHolder(t, path+"-shm")
	source := must(OpenSource(t.Context(), path))
	if writer.tryLock(sharedFirst, sharedSize) {
		t.Error("a writer got the EXCLUSIVE lock")
	}
	if walCheckpoint.tryLock(walReadLock0, 1) {
		t.Error("a WAL checkpoint got its lock")
	}
	if !writer.tryLock(reservedByte, 1) || !writer.tryLock(pendingByte, 1) {
		t.Error("a writer cannot begin a transaction and wait for its turn")
	}
	source.Close()
	if !writer.tryLock(sharedFirst, sharedSize) || !walCheckpoint.tryLock(walReadLock0, 1) {
		t.Error("the locks are still held after Close")
	}
}

func TestOpeningADatabaseWaitsForItsWriter(t *testing.T) {
	for name, lock := range map[string]struct {
		suffix string
		start  int64
	}{
		"pending":        {"", pendingByte},
		"exclusive":      {"", sharedFirst},
		"WAL checkpoint": {"-shm", walReadLock0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				path := newFile(t, databaseContent)
				writer := newLockHolder(t, path+lock.suffix)
				remotetest.Equal(t, writer.tryLock(lock.start, 1), true)
				start := time.Now()
				_, err := OpenSource(t.Context(), path)
				wantErrorText(t, err, "is locked by a writer")
				remotetest.Equal(t, time.Since(start), lockTimeout)

				var unlocking sync.WaitGroup
				defer unlocking.Wait()
				unlocking.Go(func() {
					time.Sleep(lockTimeout / 2)
					writer.unlockAll()
				})
				must(OpenSource(t.Context(), path)).Close()
			})
		})
	}
}

func TestOtherFilesAreNotLocked(t *testing.T) {
	path := newFile(t, []byte("not a database"))
	source := must(OpenSource(t.Context(), path))
	defer source.Close()
	remotetest.Equal(t, newLockHolder(t, path).tryLock(0, 0), true)
}

func TestADatabaseWithStateInASideFileIsRefused(t *testing.T) {
	walWithFrames := make([]byte, walHeaderSize+1)
	for name, c := range map[string]struct {
		content     []byte
		suffix      string
		sideContent []byte
		liveWriter  bool
		wantError   string
	}{
		"hot journal":                 {databaseContent, "-journal", journalMagic, false, "hot journal"},
		"hot journal, no header yet":  {nil, "-journal", journalMagic, false, "hot journal"},
		"journal of a running writer": {databaseContent, "-journal", journalMagic, true, ""},
		"zeroed journal":              {databaseContent, "-journal", make([]byte, 512), false, ""},
		"WAL with frames":             {databaseContent, "-wal", walWithFrames, false, "wal_checkpoint"},
		"WAL, no header yet":          {nil, "-wal", walWithFrames, false, "wal_checkpoint"},
		"WAL with only its header":    {databaseContent, "-wal", make([]byte, walHeaderSize), false, ""},
		"DuckDB with a WAL":           {[]byte("checksumDUCK"), ".wal", []byte("x"), false, "duckdb"},
		"DuckDB with an empty WAL":    {[]byte("checksumDUCK"), ".wal", nil, false, ""},
	} {
		t.Run(name, func(t *testing.T) {
			path := newFile(t, c.content)
			remotetest.Must(t, os.WriteFile(path+c.suffix, c.sideContent, 0o600))
			writer := newLockHolder(t, path)
			if c.liveWriter {
				remotetest.Equal(t, writer.tryLock(reservedByte, 1), true)
			}
			source, err := OpenSource(t.Context(), path)
			if c.wantError == "" {
				remotetest.Must(t, err)
				source.Close()
			} else {
				wantErrorText(t, err, c.wantError)
			}
			if !writer.tryLock(0, 0) {
				t.Error("a lock is still held")
			}
		})
	}
}
