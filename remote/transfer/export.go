package transfer

import (
	"context"

	"github.com/RoaringBitmap/roaring/v2"
	"golang.org/x/sync/errgroup"

	"graft"
	"graft/remote"
)

// Export writes a snapshot to the target. If the target is a file, Export then syncs it
// and gives it its final name.
func Export(ctx context.Context, r remote.Remote, at graft.Snapshot, target *Target, progress remote.Progress) error {
	pages, err := dataPages(ctx, r, at)
	if err != nil {
		return err
	}
	work, workCtx := errgroup.WithContext(ctx)
	// Batches are downloaded concurrently, but written in the order of this queue.
	queue := make(chan chan *batch, maxBatchesInFlight-1)
	work.Go(func() error {
		defer close(queue)
		for it := pages.ManyIterator(); ; {
			indexes := make([]uint32, batchPages)
			indexes = indexes[:it.NextMany(indexes)]
			if len(indexes) == 0 {
				return nil
			}
			fetched := make(chan *batch, 1)
			select {
			case queue <- fetched:
			case <-workCtx.Done():
				return context.Cause(workCtx)
			}
			work.Go(func() error {
				b := &batch{indexes, make([]byte, len(indexes)*graft.PageSize)}
				err := b.fetch(workCtx, r, at, roaring.BitmapOf(indexes...), func(i int, data []byte) { copy(b.page(i), data) })
				if err == nil {
					fetched <- b
				}
				return err
			})
		}
	})
	work.Go(func() error {
		var done int64
		for fetched := range queue {
			select {
			case b := <-fetched:
				for offset, data := range b.runs() {
					if err := target.write(workCtx, offset, data[:max(0, min(int64(len(data)), at.Length-offset))]); err != nil {
						return err
					}
				}
				done += int64(len(b.data))
				progress.Report(done, int64(pages.GetCardinality())*graft.PageSize)
			case <-workCtx.Done():
				return context.Cause(workCtx)
			}
		}
		return nil
	})
	if err := work.Wait(); err != nil {
		return err
	}
	return target.finish(ctx, at.Length)
}
