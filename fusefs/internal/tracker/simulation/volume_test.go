package simulation

import (
	"bytes"
	"errors"
	"slices"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/fusefs/internal/tracker"
	"graft/internal/pageset"
)

// A version is a volume after one record of its log. It never changes.
type version struct {
	data    []byte
	note    []byte
	commits uint64
	// prepared is a commit that waits for Decide.
	prepared *version
}

// recovered returns the version that a new daemon would find: a prepared commit is kept.
func (v version) recovered() version {
	if v.prepared != nil {
		return *v.prepared
	}
	return v
}

type commit struct{ before, after []byte }

// A volume is a replica's volume in memory.
type volume struct {
	// step is called before each record is written, so that the daemon can be killed
	// there.
	step func(call string)
	// log has the versions from the last one that was persisted.
	log []version
	// fresh has the commits that the oracle has yet to see.
	fresh []commit
	views []*view

	open content
	// written has the pages that the open transaction has written or truncated away.
	written roaring.Bitmap
}

var errPrepared = errors.New("a prepared commit waits for Decide")

func (v *volume) newest() version { return v.log[len(v.log)-1] }

func (v *volume) ReadAt(p []byte, offset int64) (int, error) { return v.open.ReadAt(p, offset) }
func (v *volume) Length() int64                              { return v.open.Length() }
func (v *volume) Note() []byte                               { return v.newest().note }
func (v *volume) Commits() uint64                            { return v.newest().commits }
func (v *volume) UncommittedPages() *roaring.Bitmap          { return v.written.Clone() }

func (v *volume) Uncommitted() bool {
	return !v.written.IsEmpty() || v.Length() != int64(len(v.newest().data))
}

func (v *volume) WriteAt(p []byte, offset int64) (int, error) {
	if v.newest().prepared != nil {
		return 0, errPrepared
	}
	n, err := v.open.WriteAt(p, offset)
	v.mark(offset, offset+int64(n))
	return n, err
}

func (v *volume) Truncate(length int64) error {
	if v.newest().prepared != nil {
		return errPrepared
	}
	old := v.Length()
	v.open.resize(length)
	if length < old {
		v.mark(length, old)
	}
	return nil
}

func (v *volume) Punch(offset, length int64) error {
	_, err := v.WriteAt(make([]byte, max(0, min(length, v.Length()-offset))), min(offset, v.Length()))
	return err
}

// mark records a range as changed, except for pages that were holes and still are.
func (v *volume) mark(offset, end int64) {
	for page := uint64(pageset.At(offset)); page < pageset.Count(end); page++ {
		if isHole(v.open.data, page) && isHole(v.newest().data, page) {
			v.written.Remove(uint32(page))
		} else {
			v.written.Add(uint32(page))
		}
	}
}

func pageOf(data []byte, page uint64) []byte {
	start := min(len(data), int(page)*graft.PageSize)
	return data[start:min(len(data), start+graft.PageSize)]
}

var zeroPage [graft.PageSize]byte

func isHole(data []byte, page uint64) bool { return bytes.HasPrefix(zeroPage[:], pageOf(data, page)) }

func (v *volume) Commit(note []byte) error { return v.finish("commit", note, v.advance) }

func (v *volume) Prepare(note []byte) error {
	return v.finish("prepare", note, func(next version) {
		now := v.newest()
		now.prepared = &next
		v.log = append(v.log, now)
	})
}

func (v *volume) finish(call string, note []byte, record func(version)) error {
	next := v.newest()
	if !v.Uncommitted() {
		if note != nil {
			v.step("note")
			next.note = slices.Clone(note)
			v.log = append(v.log, next)
		}
		return nil
	}
	v.step(call)
	record(version{data: slices.Clone(v.open.data), note: slices.Clone(note), commits: next.commits + 1})
	v.Rollback()
	return nil
}

func (v *volume) Decide(keep bool) error {
	now := v.newest()
	if now.prepared == nil {
		return nil
	}
	v.step("decide")
	if keep {
		v.advance(*now.prepared)
	} else {
		now.prepared = nil
		v.log = append(v.log, now)
	}
	v.Rollback()
	return nil
}

func (v *volume) advance(next version) {
	v.fresh = append(v.fresh, commit{v.newest().data, next.data})
	v.become(next)
}

// become appends a version to the log, and returns the pages that it changes.
func (v *volume) become(next version) *roaring.Bitmap {
	old := v.newest().data
	changed := roaring.New()
	for page := range pageset.Count(int64(max(len(old), len(next.data)))) {
		if !bytes.Equal(pageOf(old, page), pageOf(next.data, page)) && (!isHole(old, page) || !isHole(next.data, page)) {
			changed.Add(uint32(page))
		}
	}
	for _, w := range v.views {
		w.changed.Or(changed)
	}
	v.log = append(v.log, next)
	return changed
}

func (v *volume) Rollback() {
	v.open.data = append(v.open.data[:0], v.newest().data...)
	v.written.Clear()
}

func (v *volume) Persist() error {
	v.step("persist")
	v.log = slices.Delete(v.log, 0, len(v.log)-1)
	return nil
}

var errUncommitted = errors.New("the volume has writes that are not committed")

// pull puts the remote's content in place, and returns the pages that differ.
func (v *volume) pull(data []byte) (*roaring.Bitmap, error) {
	if v.Uncommitted() || v.newest().prepared != nil {
		return nil, errUncommitted
	}
	changed := v.become(version{data: data, commits: v.Commits()})
	v.Rollback()
	return changed, nil
}

// restart simulates a new daemon, which finds only the log's first records.
func (v *volume) restart(records int) {
	v.log = v.log[:records]
	v.views = nil
	if prepared := v.newest().prepared; prepared != nil {
		v.advance(*prepared)
	}
	v.Rollback()
}

func (v *volume) View() tracker.View {
	w := &view{content: content{v.newest().data}, v: v}
	v.views = append(v.views, w)
	return w
}

type view struct {
	content
	v       *volume
	changed roaring.Bitmap
}

func (w *view) Changed() *roaring.Bitmap { return w.changed.Clone() }

func (w *view) ReadAt(p []byte, offset int64) (int, error) {
	if !slices.Contains(w.v.views, w) {
		return 0, errors.New("the view is closed")
	}
	return w.content.ReadAt(p, offset)
}

func (w *view) Close() {
	w.v.views = slices.DeleteFunc(w.v.views, func(other *view) bool { return other == w })
}
