package daemon

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"graft"
	"graft/cmd/internal/control"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica"
)

// A staging takes in the pages of one command's import. Only that command's
// calls use it, and they run one at a time.
type staging struct {
	*replica.Staging
	volume  *volume
	scratch *os.File
	buf     []byte
	// forNothing says that the local copy was made for an import that has not landed.
	forNothing bool
}

func (d *daemon) beginImport(ctx context.Context, s *control.Session, req control.ImportRequest) (control.None, error) {
	if err := d.dropImportUnlessIn(ctx, req.Volume.ID, req.Endpoint); err != nil {
		return control.None{}, err
	}
	release, err := d.claim(ctx, req.Volume.ID)
	if err != nil {
		return control.None{}, err
	}
	defer release()
	scratch, err := os.Open(d.Dir.Path(filepath.Base(req.Scratch)))
	if err != nil {
		return control.None{}, err
	}
	v := d.have(control.Ref{ID: req.Volume.ID})
	added := v == nil
	if added {
		if v, err = d.addForImport(ctx, req); err != nil {
			scratch.Close()
			return control.None{}, err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.imports[s] = &staging{Staging: v.NewStaging(), volume: v, scratch: scratch, forNothing: added}
	s.OnHangUp(func() { d.endImport(s) })
	return control.None{}, nil
}

// importOf returns nil for a session that has begun none.
func (d *daemon) importOf(s *control.Session) *staging {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.imports[s]
}

func (d *daemon) stage(_ context.Context, s *control.Session, indexes []uint32) (more bool, err error) {
	im := d.importOf(s)
	if im == nil {
		return false, fmt.Errorf("%w: no import was begun", graft.ErrInvalid)
	}
	size := len(indexes) * graft.PageSize
	im.buf = slices.Grow(im.buf[:0], size)[:size]
	if _, err := im.scratch.ReadAt(im.buf, 0); err != nil {
		return false, err
	}
	pages := make([]remote.Page, len(indexes))
	for i, index := range indexes {
		pages[i] = remote.Page{Index: pageset.Index(index), Data: im.buf[i*graft.PageSize:][:graft.PageSize]}
	}
	return im.Add(pages), nil
}

func (d *daemon) endImport(s *control.Session) {
	d.mu.Lock()
	im := d.imports[s]
	delete(d.imports, s)
	d.mu.Unlock()
	im.scratch.Close()
	im.Close()
	if !d.beginCall() {
		return
	}
	defer d.calls.Done()
	d.dropEarlierImports(d.ctx, im.volume)
	if !im.forNothing || im.volume.Status().CachedBytes > 0 { // another import may have landed
		return
	}
	if _, err := d.removeIfUnused(d.ctx, im.volume.ref()); err != nil {
		d.log.Warn("tidy up after an import", "error", err)
	}
}
