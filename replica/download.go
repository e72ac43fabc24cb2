package replica

import (
	"context"
	"errors"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/remote"
	"graft/replica/internal/fetch"
	"graft/replica/internal/remotestatus"
)

// pageSource returns the remote from which to read the pages of a commit.
//
// That is normally the volume's own remote. But while a command runs with another
// URL, such as a backup's, the own remote redirects reads to that URL. The daemon has
// checked only that the other URL has the base of the ordinary copy. That proves nothing
// for a fixed or a doubted volume, so there the other URL must first show the commit.
func (c *connection) pageSource(ctx context.Context, own remote.Remote, at graft.Snapshot) remote.Remote {
	redirector, ok := own.(remote.PageRedirector)
	if !ok {
		return own
	}
	other := redirector.PageSource(at.Volume)
	if other != own && (c.doubted.Load() || c.local.fixed) && findCommit(ctx, other, at) != nil {
		return own
	}
	return other
}

// download is the volume's fetch.DownloadFunc. It reads the pages from the right
// remote, and records the outcome.
func (c *connection) download(ctx context.Context, at graft.Snapshot, pages *roaring.Bitmap, deliver func(fetch.Batch) error) error {
	r, err := c.remote()
	if err != nil {
		return err
	}
	r = c.pageSource(ctx, r, at)
	defer c.reportIfDisowned()
	l := c.local
	if err := c.checkSameHistory(ctx, r, at); err != nil {
		l.remoteStatus.Record(ctx, remotestatus.Fetching, err)
		return err
	}
	n, err := fetch.ReadBatches(ctx, r, at, pages, deliver)

	// The lock keeps the base from changing between the comparison and the update.
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remoteStatus.AddFetchedBytes(n)
	if failed, ok := errors.AsType[fetch.DeliveryError](err); ok {
		return failed.Err
	}
	if errors.Is(err, graft.ErrGone) && at == l.base {
		l.remoteStatus.SetBasePagesGone(true)
	}
	l.remoteStatus.Record(ctx, remotestatus.Fetching, err)
	return err
}
