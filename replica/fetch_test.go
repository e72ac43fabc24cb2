package replica

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graft/internal/pageset"

	"graft"
	"graft/remote"
)

// cold returns a writer that has pushed that many pages, and an empty client.
func cold(t *testing.T, pages int, options Options) (writer, reader *rig) {
	writer = newRig(t, Options{})
	writer.publish(0, pages, 1)
	return writer, writer.another(options)
}

// holdReads makes fetches wait until the returned function is called.
func (r *rig) holdReads() (release func()) {
	gate := make(chan struct{})
	r.tap.setOnRead(func() error {
		<-gate
		return nil
	})
	return func() { close(gate) }
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never came about: ", what)
		}
	}
}

func (r *rig) expectLater(readers *sync.WaitGroup, page int, version byte) {
	misses := r.Status().CacheMisses
	readers.Go(func() {
		if err := check(r, page, 1, version); err != nil {
			r.t.Error(err)
		}
	})
	eventually(r.t, "a miss", func() bool { return r.Status().CacheMisses > misses })
}

func TestConcurrentMissesShareAFetch(t *testing.T) {
	_, r := cold(t, 8, Options{})
	release := r.holdReads()
	var readers sync.WaitGroup
	for range 20 {
		r.expectLater(&readers, 3, 1)
	}
	release()
	readers.Wait()
	if reads := r.tap.takeReads(); len(reads) != 1 {
		t.Errorf("20 readers of a page made %d fetches", len(reads))
	}
}

func TestAFetchServesItsPagesAsTheyCome(t *testing.T) {
	const pages = 4 * deliveryPages
	_, r := cold(t, pages, Options{})
	reached, resume := make(chan struct{}), make(chan struct{})
	var breakOff sync.Once
	r.tap.onPage = func(page pageset.Index) (err error) {
		if page == pages/2+1 {
			breakOff.Do(func() {
				close(reached)
				<-resume
				err = graft.ErrUnavailable
			})
		}
		return err
	}
	var readers sync.WaitGroup
	readers.Go(func() {
		if err := r.Hydrate(t.Context(), nil); err != nil {
			t.Error(err)
		}
	})
	<-reached
	r.expect(3, 1, 1)
	r.expectLater(&readers, pages-1, 1)
	r.fsync(pages-2, 1, 2)
	close(resume)
	readers.Wait()
	r.expect(0, pages-2, 1)
	r.expect(pages-2, 1, 2)
	if reads := r.tap.takeReads(); len(reads) != 2 || reads[1].Minimum() != pages/2+1 {
		t.Errorf("want a fetch of all pages and one of those that it left, got %v", reads)
	}
}

func TestFetchedPageIsFiledUnderItsOwnSnapshot(t *testing.T) {
	for name, overtake := range map[string]func(writer, r *rig){
		"by a commit": func(_, r *rig) { r.fsync(3, 1, 2) },
		"by a pull": func(writer, r *rig) {
			writer.publish(3, 1, 2)
			must(r.t, r.Pull(r.t.Context(), 0))
		},
	} {
		t.Run("overtaken "+name, func(t *testing.T) {
			writer, r := cold(t, 8, Options{})
			release := r.holdReads()
			var readers sync.WaitGroup
			r.expectLater(&readers, 3, 1)
			eventually(t, "a fetch", func() bool { return len(r.tap.takeReads()) > 0 })
			r.tap.setOnRead(nil)
			overtake(writer, r)
			release()
			readers.Wait()
			r.expect(3, 1, 2)
		})
	}
}

// A generous remote sends pages with its news when asked, as a server does.
type generous struct {
	remote.Remote
	pages remote.Pagestore
}

func (g generous) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	news, err := g.Remote.PullGraft(ctx, req)
	if err == nil && req.WithPages {
		_, err = g.pages.ReadPages(ctx, news.To, news.Data, func(p remote.Page) error {
			news.Pages = append(news.Pages, remote.Page{Index: p.Index, Data: slices.Clone(p.Data)})
			return nil
		})
	}
	return news, err
}

func TestAFollowerGetsPagesWithTheNewsWhileItReadsThem(t *testing.T) {
	writer, r := cold(t, 8, Options{})
	r.SetRemote(generous{r.tap, r.tap.Remote})
	r.expect(3, 1, 1)
	for i, step := range []struct{ page, fetches int }{{3, 1}, {3, 0}, {5, 0}, {6, 1}} {
		r.tap.takeReads()
		version := byte(2 + i)
		writer.publish(step.page, 1, version)
		must(t, r.Pull(t.Context(), 0))
		r.expect(step.page, 1, version)
		if reads := r.tap.takeReads(); len(reads) != step.fetches {
			t.Errorf("step %d made %d fetches, want %d", i, len(reads), step.fetches)
		}
	}
}

func TestReadAheadGrowsOnSequentialReads(t *testing.T) {
	const pages, step = 1024, 8
	for _, down := range []bool{false, true} {
		_, r := cold(t, pages, Options{})
		for page := 0; page < pages; page += step {
			if down {
				r.expect(pages-step-page, step, 1)
			} else {
				r.expect(page, step, 1)
			}
		}
		var total, largest uint64
		reads := r.tap.takeReads()
		for _, read := range reads {
			total, largest = total+read.GetCardinality(), max(largest, read.GetCardinality())
		}
		if total != pages || largest < 128 || len(reads) > 20 {
			t.Errorf("downwards %v: %d reads made %d fetches of %d pages in all, the largest of %d", down, pages/step, len(reads), total, largest)
		}
	}
}

func TestReadAheadStaysOffOnRandomReads(t *testing.T) {
	const pages, reads = 1024, 300
	_, r := cold(t, pages, Options{})
	for _, page := range rand.New(rand.NewPCG(1, 2)).Perm(pages)[:reads] {
		r.expect(page, 1, 1)
	}
	var total uint64
	for _, read := range r.tap.takeReads() {
		total += read.GetCardinality()
	}
	if total != reads {
		t.Errorf("%d random reads fetched %d pages", reads, total)
	}
}

func TestReadWaitsOutAShortOutage(t *testing.T) {
	_, r := cold(t, 2, Options{})
	var tries atomic.Int32
	r.tap.setOnRead(func() error {
		if tries.Add(1) < 3 {
			return graft.ErrUnavailable
		}
		return nil
	})
	r.expect(0, 1, 1)
	// The read has its page before the fetch ends.
	eventually(t, "synced", func() bool { return r.Status().State == Synced })
}

func TestMountFetchesNothingAndWritesNeedNoRemote(t *testing.T) {
	_, r := cold(t, 64, Options{})
	r.fsync(5, 2, 2)
	must(t, r.Truncate(32*graft.PageSize))
	must(t, r.Punch(8*graft.PageSize, 4*graft.PageSize))
	must(t, r.Commit(nil))
	must(t, r.Push(t.Context(), nil))
	if reads := r.tap.takeReads(); len(reads) > 0 {
		t.Errorf("fetched %v", reads)
	}
}
