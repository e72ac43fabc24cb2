package tracker

import (
	"bytes"
	"io"
	"io/fs"
	"slices"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pages returns one 4 KiB page for each letter, filled with that letter.
func pages(letters string) (data []byte) {
	for _, letter := range []byte(letters) {
		data = append(data, bytes.Repeat([]byte{letter}, graft.PageSize)...)
	}
	return data
}

func writePage(page int64, data []byte) change {
	return change{kind: writeChange, offset: page * graft.PageSize, data: data}
}

func truncateTo(pages int64) change {
	return change{kind: truncateChange, offset: pages * graft.PageSize}
}

func readAll(t *testing.T, r io.ReaderAt) []byte {
	t.Helper()
	data, err := readUpTo(r, bytes.Repeat([]byte{'?'}, 16*graft.PageSize), 0)
	must(t, err)
	return data
}

// A memFile is a File in memory.
type memFile struct {
	data  []byte
	syncs int
}

func (f *memFile) ReadAt(p []byte, offset int64) (int, error) {
	n := copy(p, f.data[min(offset, f.Length()):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *memFile) WriteAt(p []byte, offset int64) (int, error) {
	_ = f.Truncate(max(f.Length(), offset+int64(len(p))))
	return copy(f.data[offset:], p), nil
}

func (f *memFile) Truncate(size int64) error {
	f.data = append(f.data, make([]byte, max(0, size-f.Length()))...)[:size]
	return nil
}

func (f *memFile) Sync() error {
	f.syncs++
	return nil
}

func (f *memFile) Length() int64        { return int64(len(f.data)) }
func (f *memFile) Size() (int64, error) { return f.Length(), nil }
func (f *memFile) Close() error         { return nil }

// A memVolume is a Volume in memory. Its memFile is the open transaction.
type memVolume struct {
	memFile
	written   roaring.Bitmap
	committed []byte
	commits   uint64
	note      []byte
	// persisted is the value of commits at the last Persist.
	persisted uint64

	prepared, preparedNote []byte
}

func newMemVolume(content []byte) *memVolume {
	v := &memVolume{committed: content}
	v.Rollback()
	return v
}

func (v *memVolume) WriteAt(p []byte, offset int64) (int, error) {
	v.written.AddRange(uint64(pageset.At(offset)), pageset.Count(offset+int64(len(p))))
	return v.memFile.WriteAt(p, offset)
}

func (v *memVolume) Punch(offset, length int64) error {
	_, err := v.WriteAt(make([]byte, length), offset)
	return err
}

func (v *memVolume) Uncommitted() bool {
	return !v.written.IsEmpty() || len(v.data) != len(v.committed)
}

func (v *memVolume) Commit(note []byte) error {
	if v.Uncommitted() {
		v.committed = slices.Clone(v.data)
		v.commits++
	}
	v.note = note
	v.Rollback()
	return nil
}

func (v *memVolume) Prepare(note []byte) error {
	v.prepared = slices.Clone(v.data)
	v.preparedNote = note
	v.Rollback()
	return nil
}

func (v *memVolume) Decide(commit bool) error {
	if commit && v.prepared != nil {
		v.committed = v.prepared
		v.note = v.preparedNote
		v.commits++
	}
	v.prepared = nil
	v.Rollback()
	return nil
}

func (v *memVolume) Rollback() {
	v.data = slices.Clone(v.committed)
	v.written.Clear()
}

func (v *memVolume) Persist() error {
	v.persisted = v.commits
	return nil
}

func (v *memVolume) UncommittedPages() *roaring.Bitmap { return v.written.Clone() }
func (v *memVolume) Note() []byte                      { return v.note }
func (v *memVolume) Commits() uint64                   { return v.commits }
func (v *memVolume) View() View                        { return &memView{memFile{data: v.committed}, v} }

type memView struct {
	memFile
	volume *memVolume
}

func (v *memView) Close() {}

// Changed returns all pages if there has been any change.
func (v *memView) Changed() *roaring.Bitmap {
	changed := roaring.New()
	if !bytes.Equal(v.data, v.volume.committed) {
		changed.AddRange(0, pageset.Count(max(v.Length(), int64(len(v.volume.committed)))))
	}
	return changed
}

// A memStore is a Store in memory.
type memStore struct{ draft *memFile }

func (s *memStore) Temp() (File, error) { return &memFile{}, nil }

func (s *memStore) OpenDraft() (File, error) {
	if s.draft == nil {
		return nil, fs.ErrNotExist
	}
	return s.draft, nil
}

func (s *memStore) WriteDraft(content func(io.Writer) error) error {
	s.draft = &memFile{}
	return content(io.NewOffsetWriter(s.draft, 0))
}

func (s *memStore) RemoveDraft() error {
	s.draft = nil
	return nil
}

// memJournals has the two methods of Journals that sideFiles calls.
type memJournals struct {
	Journals
	files map[Kind]*memFile
}

func (j memJournals) Open(kind Kind) (File, error) {
	if j.files[kind] == nil {
		return nil, fs.ErrNotExist
	}
	return j.files[kind], nil
}

func (j memJournals) Remove(kind Kind) error {
	delete(j.files, kind)
	return nil
}
