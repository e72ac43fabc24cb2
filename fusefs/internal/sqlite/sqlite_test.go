package sqlite

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"graft"
)

// files holds a database's files, copied while the sqlite3 shell still had them open after
// a script, and the script's output.
type files struct {
	db, journal, wal, shm []byte
	out                   string
}

func capture(t testing.TB, script string) files {
	t.Helper()
	dir := t.TempDir()
	shell := exec.CommandContext(t.Context(), "sqlite3", "-bail", "live")
	shell.Dir = dir
	shell.Stdin = strings.NewReader(script + "\n.system mkdir copy && cp live* copy\n")
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("sqlite3: %v: %s", err, out)
	}
	read := func(suffix string) []byte {
		b, _ := os.ReadFile(filepath.Join(dir, "copy", "live"+suffix))
		return b
	}
	return files{read(""), read("-journal"), read("-wal"), read("-shm"), string(out)}
}

type image []byte

func (m *image) WriteAt(p []byte, offset int64) (int, error) {
	*m = append(*m, make([]byte, max(0, int(offset)+len(p)-len(*m)))...)
	return copy((*m)[offset:], p), nil
}

func transactions(t testing.TB, wal []byte, each func(*WAL, Transaction)) (end Cursor) {
	var w WAL
	if ok, err := w.Reopen(bytes.NewReader(wal)); !ok || err != nil {
		return end
	}
	for end = w.Start; ; {
		txn, ok, err := w.Next(end, AllFrames)
		if err != nil {
			t.Fatal(err)
		}
		if !ok {
			return end
		}
		each(&w, txn)
		end = txn.End
	}
}

const threeCommits = `pragma page_size=%d; pragma journal_mode=wal;
create table t(a); insert into t values(zeroblob(200000)); update t set a='x';`

func TestReplayingAWALIsACheckpoint(t *testing.T) {
	for _, pageSize := range []int{512, 4096, 65536} {
		script := fmt.Sprintf(threeCommits, pageSize)
		f := capture(t, script)
		db := image(f.db)
		count := 0
		end := transactions(t, f.wal, func(w *WAL, txn Transaction) {
			if ok, err := w.Replay(txn, &db); !ok || err != nil {
				t.Fatal(ok, err)
			}
			db = db[:txn.Length]
			count++
		})
		if want := capture(t, script+"pragma wal_checkpoint;").db; count != 3 || !bytes.Equal(db, want) {
			t.Errorf("pages of %d: %d transactions gave %d bytes, unlike the checkpoint's %d", pageSize, count, len(db), len(want))
		}
		if published, ok := ParseIndex(f.shm); !ok || published != end {
			t.Errorf("the wal-index has %v (%v), and the WAL ends at %v", published, ok, end)
		}
		if got, ok := ParseCursor(end.Bytes()); !ok || got != end {
			t.Errorf("a stored cursor came back as %v", got)
		}
	}
}

func TestAChangedFrameEndsTheWAL(t *testing.T) {
	wal := capture(t, fmt.Sprintf(threeCommits, 512)).wal
	var all []Transaction
	transactions(t, wal, func(_ *WAL, txn Transaction) { all = append(all, txn) })
	wal[walHeaderSize+int(all[1].End.Frames-2)*(512+frameHeaderSize)+100] ^= 1
	end := transactions(t, wal, func(w *WAL, _ Transaction) {
		if ok, err := w.Replay(all[1], new(image)); ok || err != nil {
			t.Errorf("replaying the changed transaction gave %v, %v", ok, err)
		}
	})
	if end != all[0].End {
		t.Errorf("the WAL ends at frame %d, want %d", end.Frames, all[0].End.Frames)
	}
}

func TestAllButTheLastTransactionAreInferredToBePublished(t *testing.T) {
	// Without powersafe overwrite, each commit frame is followed by copies.
	for _, open := range []string{"", ".open file:live?psow=0\n"} {
		f := capture(t, open+fmt.Sprintf(threeCommits, 512))
		var real []Transaction
		var wal *WAL
		transactions(t, f.wal, func(w *WAL, txn Transaction) {
			wal = w
			if txn.End.Frames > txn.Start.Frames+1 {
				real = append(real, txn)
			}
		})
		if got, err := wal.InferPublished(wal.Start); err != nil || len(real) != 3 || got != real[2].Start {
			t.Errorf("%q: published up to frame %d (%v), with the transactions %v", open, got.Frames, err, real)
		}
	}
}

func TestAnEmptyIndexIsValidAndNew(t *testing.T) {
	old := capture(t, fmt.Sprintf(threeCommits, 512)).shm
	fresh := emptyIndex(old)
	if published, ok := ParseIndex(fresh); !ok || published.Frames != 0 || bytes.Equal(fresh, emptyIndex(old)) {
		t.Errorf("an empty index has %v (%v), or repeats", published, ok)
	}
}

const spilled = `create table t(a); insert into t values(zeroblob(200000)); pragma cache_size=1;
begin; update t set a=randomblob(200000);`

func TestAJournalIsValidOnlyInATransaction(t *testing.T) {
	for script, want := range map[string]bool{spilled: true, "pragma journal_mode=persist;" + spilled + "commit;": false} {
		journal := capture(t, script).journal
		if _, valid, err := ReadJournal(bytes.NewReader(journal)); valid != want || err != nil || len(journal) == 0 {
			t.Errorf("%s: a journal of %d bytes is valid: %v, %v", script, len(journal), valid, err)
		}
	}
}

const superTrailer = "\x00\x04\x00\x01/a\x00\x00\x00\x02\x00\x00\x00\x90" + journalMagic

func TestSuperJournal(t *testing.T) {
	for journal, want := range map[string]string{superTrailer: "/a", strings.Replace(superTrailer, "/a", "/b", 1): "", superTrailer + "x": ""} {
		if got, err := SuperJournal(strings.NewReader(journal), int64(len(journal))); got != want || err != nil {
			t.Errorf("SuperJournal(%q) = %q, %v", journal, got, err)
		}
	}
}

func largeSchema(t testing.TB) files {
	script := "pragma page_size=512;"
	for i := range 60 {
		script += fmt.Sprintf("create table t%d(a default '%s');\n", i, strings.Repeat("x", 23*i))
	}
	return capture(t, script+"select pageno from dbstat where name='sqlite_schema' and pageno>1 order by 1;")
}

func TestSchemaPagesAreThoseThatSQLiteCounts(t *testing.T) {
	f := largeSchema(t)
	h, _ := ParseHeader(f.db)
	if length, ok := h.Length(); !ok || length != int64(len(f.db)) {
		t.Errorf("the header gives the length %d (%v), want %d", length, ok, len(f.db))
	}
	schema, ok, err := ReadSchema(bytes.NewReader(f.db), h)
	var pages []string
	for _, offset := range slices.Sorted(slices.Values(schema.Offsets)) {
		pages = append(pages, strconv.FormatInt(offset/512+1, 10))
	}
	if want := strings.Fields(f.out); !ok || err != nil || len(want) < 60 || !slices.Equal(pages, want) {
		t.Errorf("got the pages %v (%v, %v), want %v", pages, ok, err, want)
	}
}

func TestFreeLeaves(t *testing.T) {
	f := capture(t, "create table t(a); insert into t values(zeroblob(40000)); delete from t; pragma freelist_count;")
	h, _ := ParseHeader(f.db)
	const trunks = 1
	count := trunks
	if err := FreeLeaves(bytes.NewReader(f.db), h, func(uint32) { count++ }); err != nil || fmt.Sprintln(count) != f.out {
		t.Errorf("%d free pages (%v), want %s", count, err, f.out)
	}
}

func FuzzWAL(f *testing.F) {
	f.Add(capture(f, "pragma page_size=512; pragma journal_mode=wal; create table t(a);").wal)
	f.Fuzz(func(t *testing.T, wal []byte) {
		ParseIndex(wal)
		transactions(t, wal, func(w *WAL, txn Transaction) {
			if txn.End.Frames <= txn.Start.Frames || walHeaderSize+int64(txn.End.Frames)*w.frameSize() > int64(len(wal)) {
				t.Errorf("a transaction from frame %d to %d in %d bytes", txn.Start.Frames, txn.End.Frames, len(wal))
			}
		})
	})
}

func FuzzJournal(f *testing.F) {
	f.Add([]byte(journalMagic + superTrailer))
	f.Fuzz(func(t *testing.T, journal []byte) {
		if _, valid, err := ReadJournal(bytes.NewReader(journal)); err != nil || valid && !bytes.HasPrefix(journal, []byte(journalMagic)) {
			t.Errorf("valid: %v, %v", valid, err)
		}
		if path, err := SuperJournal(bytes.NewReader(journal), int64(len(journal))); err != nil || !bytes.Contains(journal, []byte(path)) {
			t.Errorf("the super-journal is %q, %v", path, err)
		}
		if h, found, err := JournaledHeader(bytes.NewReader(journal)); err != nil || found && !bytes.Contains(journal, h[:]) {
			t.Errorf("the saved header is %q, %v", h, err)
		}
	})
}

func FuzzSchema(f *testing.F) {
	f.Add(capture(f, "pragma page_size=512; create table a(x default '"+strings.Repeat("x", 900)+"'); create table b(x);").db)
	f.Fuzz(func(t *testing.T, db []byte) {
		h, ok := ParseHeader(db)
		if !ok {
			return
		}
		if err := FreeLeaves(bytes.NewReader(db), h, func(uint32) {}); err != nil && !errors.Is(err, graft.ErrDamaged) {
			t.Errorf("the free list: %v", err)
		}
		schema, _, err := ReadSchema(bytes.NewReader(db), h)
		if err != nil || len(schema.Offsets) > 0 && slices.Max(schema.Offsets) >= int64(len(db)) {
			t.Errorf("pages at %v of %d bytes, %v", schema.Offsets, len(db), err)
		}
	})
}
