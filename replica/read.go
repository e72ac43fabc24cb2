package replica

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
)

// A place is where one page is to be had. The zero place is a hole.
type place struct {
	memory []byte
	local  run
	// fetchable says that the remote has the page, at the snapshot. A local
	// copy comes first.
	fetchable bool
	at        graft.Snapshot
	// newest says that the page is the newest commit's, so the table may have it.
	newest bool
}

// A locator finds a page as some reader sees it. It is called with mu held.
type locator func(page uint32) (place, error)

func (v *Volume) locateNewestLocked(page uint32) (place, error) {
	if v.unusable != nil || !v.present.Contains(page) {
		return place{}, v.unusable
	}
	r, local, err := v.table.find(page)
	dirty := v.dirty.Contains(page)
	if err == nil && dirty && !local {
		err = fmt.Errorf("index %s is %w: it lacks the unpushed page %d", v.store.index.dir, graft.ErrDamaged, page)
	}
	return place{local: r, fetchable: !dirty, at: v.base, newest: true}, err
}

func (v *Volume) locateOpenLocked(page uint32) (place, error) {
	if v.txn.written.Contains(page) {
		r, _ := v.txn.spilled.find(page)
		return place{memory: v.txn.buffered[page], local: r}, nil
	}
	if v.txn.holes.Contains(page) {
		return place{}, nil
	}
	return v.locateNewestLocked(page)
}

// ReadAt reads the volume with its open transaction, as io.ReaderAt does. It
// fetches the pages that this client lacks, and waits out a short outage.
func (v *Volume) ReadAt(p []byte, offset int64) (int, error) {
	return v.readAt(v.locateOpenLocked, v.Length(), p, offset)
}

// FetchAround fetches the page that a change which begins or ends at offset
// covers only in part, so that the change need not wait for it.
func (v *Volume) FetchAround(offset int64) error {
	if offset%graft.PageSize == 0 || checkRange(offset, 0) != nil {
		return nil
	}
	page := uint32(pageset.At(offset))
	v.mu.Lock()
	at, err := v.locateOpenLocked(page)
	v.mu.Unlock()
	if err != nil || !at.fetchable || at.local.count > 0 {
		return err
	}
	return v.readPages(v.locateOpenLocked, page, make([]byte, graft.PageSize))
}

func (v *Volume) readAt(locate locator, length int64, p []byte, offset int64) (int, error) {
	if err := checkRange(min(offset, 0), 0); err != nil {
		return 0, err
	}
	n := int(max(0, min(int64(len(p)), length-offset)))
	if n > 0 {
		first, end := pageset.At(offset), pageset.Count(offset+int64(n))
		size := int(end-uint64(first)) * graft.PageSize
		aligned := offset == first.Offset() && size <= len(p)
		pages := p
		if !aligned {
			pages = make([]byte, size)
		}
		v.noteRead(uint64(first), end)
		if err := v.readPages(locate, uint32(first), pages[:size]); err != nil {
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

// A readPlan is one pass over the pages of a read.
type readPlan struct {
	first uint32
	dst   []byte

	local  runs
	files  []*file // of each local run; nil where it could not be opened
	damage error

	// wanted counts the pages that a fetch may yet write to dst. The volume's mu
	// guards unfetched until there are none.
	wanted    sync.WaitGroup
	unfetched error
}

func (p *readPlan) into(page, count uint32) []byte {
	start := int(page-p.first) * graft.PageSize
	return p.dst[start : start+int(count)*graft.PageSize]
}

// readPages fills dst with whole pages. A local copy that fails its check is
// fetched again, if the remote has that version.
func (v *Volume) readPages(locate locator, first uint32, dst []byte) error {
	var damaged *roaring.Bitmap
	for {
		plan := readPlan{first: first, dst: dst}
		if err := v.plan(&plan, locate, damaged); err != nil {
			return err
		}
		failed := v.readLocal(&plan)
		if plan.wanted.Wait(); plan.unfetched != nil {
			return plan.unfetched
		}
		if failed == nil {
			return nil
		}
		if err := v.discard(failed, locate, plan.damage); err != nil {
			return err
		}
		if damaged != nil {
			failed.Or(damaged)
		}
		damaged = failed
	}
}

// plan copies what is in memory, opens the files, and starts the fetches.
func (v *Volume) plan(plan *readPlan, locate locator, damaged *roaring.Bitmap) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.unusable != nil {
		return v.unusable
	}
	var wants []want
	for i := range uint32(len(plan.dst) / graft.PageSize) {
		page := plan.first + i
		at, err := locate(page)
		switch {
		case err != nil:
			return err
		case at.memory != nil:
			copy(plan.into(page, 1), at.memory)
		case at.local.count > 0 && (!at.fetchable || damaged == nil || !damaged.Contains(page)):
			plan.local = plan.local.extend(at.local)
			v.use.hits++
		case at.fetchable:
			wants = append(wants, want{page, at, plan})
			v.use.misses++
		default:
			clear(plan.into(page, 1))
		}
	}
	for _, r := range plan.local {
		f, err := v.files.use(r.at.File)
		plan.files = append(plan.files, f)
		if err != nil {
			plan.damage = err
		}
	}
	v.demandLocked(wants)
	return nil
}

// readLocal returns the pages that could not be read, or nil.
func (v *Volume) readLocal(plan *readPlan) (failed *roaring.Bitmap) {
	if len(plan.local) == 0 {
		return nil
	}
	for i, r := range plan.local {
		sound := 0
		if f := plan.files[i]; f != nil {
			var err error
			if sound, err = v.files.readRun(f, r, plan.into(r.first, r.count)); err != nil {
				plan.damage = err
			}
		}
		if sound < int(r.count) {
			if failed == nil {
				failed = roaring.New()
			}
			failed.AddRange(uint64(r.first)+uint64(sound), r.end())
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, f := range plan.files {
		if f != nil {
			f.users--
		}
	}
	return failed
}

// discard looks at each suspect page alone, takes the sound ones out of the
// set, and drops the others from the table. It fails at one that has no other
// copy.
func (v *Volume) discard(suspects *roaring.Bitmap, locate locator, cause error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.store.logger.Warn("a local page cannot be read", "volume", v.base.Volume, "err", cause)
	buf := make([]byte, graft.PageSize)
	for _, page := range suspects.ToArray() {
		at, err := locate(page)
		if err != nil {
			return err
		}
		if at.local.count == 0 {
			continue
		}
		switch _, err := v.files.readRunLocked(at.local, buf); {
		case err == nil:
			suspects.Remove(page)
		case !at.fetchable || !errors.Is(err, graft.ErrDamaged):
			return err
		case at.newest:
			v.use.mended++
			if err := v.table.cut(uint64(page), uint64(page)+1); err != nil {
				return err
			}
		}
	}
	return nil
}
