package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/internal/pageset"
	"graft/remote"
	"graft/remote/pool"
	"graft/replica"
)

// An importer keeps the pages that `graft import` uploads, so that this client
// need not download them again. The command calls begin, then stage for each batch
// of pages, and then daemon.replace. The import ends when the command hangs up.
type importer struct {
	volumes   *volumeTable
	remotes   *remotes
	lifecycle *lifecycle
	dir       datadir.Dir
	log       *slog.Logger

	mu      sync.Mutex // guards imports
	imports map[*control.Session]*stagedImport
}

// A stagedImport is one command's import. It needs no lock: only that command's
// calls use it, and they run one at a time.
type stagedImport struct {
	volume *volume
	pages  *replica.Staging
	// scratch is the file through which the command passes each batch of pages.
	scratch *os.File
	buf     []byte
	// addedCopy means that the local copy was made for this import.
	addedCopy bool
	// committed means that the remote has the import's commit.
	committed bool
}

func newImporter(volumes *volumeTable, remotes *remotes, lifecycle *lifecycle, dir datadir.Dir, log *slog.Logger) *importer {
	return &importer{volumes: volumes, remotes: remotes, lifecycle: lifecycle, dir: dir, log: log, imports: map[*control.Session]*stagedImport{}}
}

func (im *importer) begin(ctx context.Context, session *control.Session, req control.ImportRequest) (control.None, error) {
	if im.lookup(session) != nil {
		return control.None{}, fmt.Errorf("%w: this command has already begun an import", graft.ErrInvalid)
	}
	if err := im.volumes.dropForeignImportCache(ctx, req.Volume.ID, req.Endpoint); err != nil {
		return control.None{}, err
	}
	release, err := im.volumes.lockID(ctx, req.Volume.ID)
	if err != nil {
		return control.None{}, err
	}
	defer release()
	scratch, err := os.Open(im.dir.Path(filepath.Base(req.Scratch)))
	if err != nil {
		return control.None{}, err
	}
	v := im.volumes.lookup(control.Ref{ID: req.Volume.ID})
	addedCopy := v == nil
	if addedCopy {
		if v, err = im.addImportCache(ctx, req); err != nil {
			scratch.Close()
			return control.None{}, err
		}
	}
	v.addImports(1)
	staged := &stagedImport{volume: v, pages: v.replica.NewStaging(), scratch: scratch, addedCopy: addedCopy}
	im.mu.Lock()
	im.imports[session] = staged
	im.mu.Unlock()
	session.OnHangUp(func() { im.end(session) })
	return control.None{}, nil
}

// addImportCache makes a local copy that stores no credentials, because the
// command gave them for this import alone.
func (im *importer) addImportCache(ctx context.Context, req control.ImportRequest) (*volume, error) {
	r, err := im.remotes.get(req.Endpoint)
	if err != nil {
		return nil, err
	}
	defer r.Release()
	s := settings{Sync: control.SyncOff, Imported: true}
	s.setEndpoint(control.Endpoint{URL: req.Endpoint.URL}, im.dir)
	return im.volumes.add(pool.Redirect(ctx, r), replica.Spec{Volume: req.Volume}, s, "")
}

// lookup returns nil for a session that has begun no import.
func (im *importer) lookup(session *control.Session) *stagedImport {
	im.mu.Lock()
	defer im.mu.Unlock()
	return im.imports[session]
}

// stage takes a batch of pages from the scratch file, and reports whether the
// cache has room for more.
func (im *importer) stage(_ context.Context, session *control.Session, indexes []uint32) (more bool, err error) {
	staged := im.lookup(session)
	if staged == nil {
		return false, fmt.Errorf("%w: no import was begun", graft.ErrInvalid)
	}
	size := len(indexes) * graft.PageSize
	staged.buf = slices.Grow(staged.buf[:0], size)[:size]
	if _, err := staged.scratch.ReadAt(staged.buf, 0); err != nil {
		return false, err
	}
	pages := make([]remote.Page, len(indexes))
	for i, index := range indexes {
		pages[i] = remote.Page{Index: pageset.Index(index), Data: staged.buf[i*graft.PageSize:][:graft.PageSize]}
	}
	return staged.pages.Add(pages), nil
}

func (im *importer) end(session *control.Session) {
	im.mu.Lock()
	staged := im.imports[session]
	delete(im.imports, session)
	im.mu.Unlock()
	v := staged.volume
	v.addImports(-1)
	staged.scratch.Close()
	staged.pages.Close()
	if !im.lifecycle.beginCall() {
		return
	}
	defer im.lifecycle.endCall()
	im.volumes.dropSupersededImportCaches(im.lifecycle.ctx, v)
	// If the copy has cached pages, another command's import has succeeded.
	if !staged.addedCopy || staged.committed || v.replica.Status().CachedBytes > 0 {
		return
	}
	if _, err := im.volumes.removeIfUnused(im.lifecycle.ctx, v.ref()); err != nil {
		im.log.Warn("tidy up after an import", "error", err)
	}
}
