package replica

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/fetch"
	"graft/replica/internal/pagelog"
)

// ReadAt reads the volume including its open transaction, as io.ReaderAt does. It
// fetches the pages that this client lacks, and retries during a short outage.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	return v.reader.readAt(v.local.locateOpenLocked, v.local.openLength(), p, offset)
}

// FetchPartialPage fetches the page that contains offset, unless offset is at a page
// boundary. A write that starts or ends there then need not wait for the remote.
func (v *Volume) FetchPartialPage(offset int64) error { return v.reader.fetchPartialPage(offset) }

// A reader reads pages from wherever a locator says that they are: memory, the
// local files, or the remote. It has no mutable state of its own.
type reader struct {
	local     *localState
	cacheSize *atomic.Int64
}

func (r *reader) fetchPartialPage(offset int64) error {
	if offset%graft.PageSize == 0 || checkRange(offset, 0) != nil {
		return nil
	}
	page := uint32(pageset.At(offset))
	r.local.mu.Lock()
	at, err := r.local.locateOpenLocked(page)
	r.local.mu.Unlock()
	if err != nil || !at.fetchable || at.isLocal() {
		return err
	}
	return r.readPages(r.local.locateOpenLocked, page, make([]byte, graft.PageSize))
}

// readAt is a program's read of content with that length.
func (r *reader) readAt(locate locator, length int64, p []byte, offset int64) (int, error) {
	if err := checkRange(min(offset, 0), 0); err != nil {
		return 0, err
	}
	n := int(max(0, min(int64(len(p)), length-offset)))
	if n > 0 {
		first := pageset.At(offset)
		end := pageset.Count(offset + int64(n))
		size := int(end-uint64(first)) * graft.PageSize
		aligned := offset == first.Offset() && size <= len(p)
		pages := p
		if !aligned {
			pages = make([]byte, size)
		}
		r.noteRead(uint64(first), end)
		if err := r.readPages(locate, uint32(first), pages[:size]); err != nil {
			return 0, err
		}
		if !aligned {
			copy(p[:n], pages[offset-first.Offset():])
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// noteRead adds a program's read to the history, and reads ahead if it is sequential.
func (r *reader) noteRead(first, end uint64) {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reads.add(first, end)
	if l.unusable == nil {
		l.fetcher.ReadAhead(first, end, pageset.Count(l.length), uint64(r.cacheSize.Load())/graft.PageSize)
	}
}

// A readPass is one try at reading a range of pages.
type readPass struct {
	first uint32
	dst   []byte

	localRuns extent.Runs
	files     []*pagelog.File // the file of each local run, or nil if it could not be opened
	localErr  error           // the latest error from those files
	fetches   fetch.Waiter
}

// dstOf returns the part of dst for count pages, starting with that page.
func (p *readPass) dstOf(page, count uint32) []byte {
	start := int(page-p.first) * graft.PageSize
	return p.dst[start : start+int(count)*graft.PageSize]
}

// readPages fills dst with whole pages. If a local copy is damaged and the remote
// has that version, readPages fetches it.
func (r *reader) readPages(locate locator, first uint32, dst []byte) error {
	var damaged *roaring.Bitmap
	for {
		pass := readPass{first: first, dst: dst}
		if err := r.startPass(&pass, locate, damaged); err != nil {
			return err
		}
		failed := r.readLocalRuns(&pass)
		if err := pass.fetches.Wait(); err != nil {
			return err
		}
		if failed == nil {
			return nil
		}
		if err := r.dropDamaged(failed, locate, pass.localErr); err != nil {
			return err
		}
		if damaged != nil {
			failed.Or(damaged)
		}
		damaged = failed
	}
}

// startPass locates all the pages at one moment. It copies those in memory, opens
// the files of the local ones, and requests the others from the fetcher.
func (r *reader) startPass(pass *readPass, locate locator, damaged *roaring.Bitmap) error {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.unusable != nil {
		return l.unusable
	}
	var wants []fetch.Want
	for i := range uint32(len(pass.dst) / graft.PageSize) {
		page := pass.first + i
		at, err := locate(page)
		switch {
		case err != nil:
			return err
		case at.memory != nil:
			copy(pass.dstOf(page, 1), at.memory)
		case at.isLocal() && (!at.fetchable || damaged == nil || !damaged.Contains(page)):
			pass.localRuns = pass.localRuns.Extend(at.local)
			l.reads.hits++
		case at.fetchable:
			wants = append(wants, fetch.Want{Page: page, At: at.snapshot, Newest: at.newest, Dst: pass.dstOf(page, 1)})
			l.reads.misses++
		default:
			clear(pass.dstOf(page, 1))
		}
	}
	for _, run := range pass.localRuns {
		f, err := l.log.Acquire(run.At.File)
		pass.files = append(pass.files, f)
		if err != nil {
			pass.localErr = err
		}
	}
	l.fetcher.Request(wants, &pass.fetches)
	return nil
}

// readLocalRuns reads the local runs with no lock held. It returns the pages that
// it could not read, or nil.
func (r *reader) readLocalRuns(pass *readPass) (failed *roaring.Bitmap) {
	if len(pass.localRuns) == 0 {
		return nil
	}
	defer r.local.log.Release(pass.files...)
	for i, run := range pass.localRuns {
		intact := 0
		if f := pass.files[i]; f != nil {
			var err error
			intact, err = f.ReadRun(run, pass.dstOf(run.First, run.Count))
			if err != nil {
				pass.localErr = err
			}
		}
		if intact < int(run.Count) {
			if failed == nil {
				failed = roaring.New()
			}
			failed.AddRange(run.Start()+uint64(intact), run.End())
		}
	}
	return failed
}

// dropDamaged reads each suspect page on its own. It removes the intact pages
// from the set, and the damaged ones from the page table. It fails if a damaged
// page cannot be fetched.
func (r *reader) dropDamaged(suspects *roaring.Bitmap, locate locator, cause error) error {
	l := r.local
	l.mu.Lock()
	defer l.mu.Unlock()
	l.logger.Warn("a local page cannot be read", "volume", l.base.Volume, "err", cause)
	buf := make([]byte, graft.PageSize)
	for _, page := range suspects.ToArray() {
		at, err := locate(page)
		if err != nil {
			return err
		}
		if !at.isLocal() {
			continue
		}
		switch _, err := l.log.ReadRun(at.local, buf); {
		case err == nil:
			suspects.Remove(page)
		case !at.fetchable || !errors.Is(err, graft.ErrDamaged):
			return err
		case at.newest:
			l.reads.repaired++
			if err := l.table.Cut(uint64(page), uint64(page)+1); err != nil {
				return err
			}
		}
	}
	return nil
}
