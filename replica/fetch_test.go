package replica

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/replica/internal/fetch"
)

// writerAndColdReader returns a writer that has pushed that many pages, and an empty client.
func writerAndColdReader(t *testing.T, pages int, options Options) (writer, reader *testClient) {
	writer = newTestClient(t, Options{})
	writer.fsyncAndPush(0, pages, 1)
	return writer, writer.newPeer(options)
}

// holdReads makes fetches wait until the returned function is called.
func (c *testClient) holdReads() (release func()) {
	gate := make(chan struct{})
	c.spy.setOnRead(func() error {
		<-gate
		return nil
	})
	return func() { close(gate) }
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for ", what)
		}
	}
}

func (c *testClient) expectLater(readers *sync.WaitGroup, page int, version byte) {
	misses := c.Status().CacheMisses
	readers.Go(func() {
		if err := checkPages(c, page, 1, version); err != nil {
			c.t.Error(err)
		}
	})
	eventually(c.t, "a miss", func() bool { return c.Status().CacheMisses > misses })
}

func TestConcurrentMissesShareAFetch(t *testing.T) {
	_, c := writerAndColdReader(t, 8, Options{})
	release := c.holdReads()
	var readers sync.WaitGroup
	for range 20 {
		c.expectLater(&readers, 3, 1)
	}
	release()
	readers.Wait()
	if reads := c.spy.takeReads(); len(reads) != 1 {
		t.Errorf("20 readers of a page made %d fetches", len(reads))
	}
}

func TestAFetchServesItsPagesAsTheyCome(t *testing.T) {
	const pages = 4 * fetch.BatchPages
	_, c := writerAndColdReader(t, pages, Options{})
	reached := make(chan struct{})
	resume := make(chan struct{})
	var failOnce sync.Once
	c.spy.onPage = func(page pageset.Index) (err error) {
		if page == pages/2+1 {
			failOnce.Do(func() {
				close(reached)
				<-resume
				err = graft.ErrUnavailable
			})
		}
		return err
	}
	var readers sync.WaitGroup
	readers.Go(func() {
		if err := c.Hydrate(t.Context(), nil); err != nil {
			t.Error(err)
		}
	})
	<-reached
	c.expect(3, 1, 1)
	c.expectLater(&readers, pages-1, 1)
	c.fsync(pages-2, 1, 2)
	close(resume)
	readers.Wait()
	c.expect(0, pages-2, 1)
	c.expect(pages-2, 1, 2)
	if reads := c.spy.takeReads(); len(reads) != 2 || reads[1].Minimum() != pages/2+1 {
		t.Errorf("want a fetch of all pages and one of those that it left, got %v", reads)
	}
}

func TestFetchedPageDoesNotReplaceANewerVersion(t *testing.T) {
	for name, overtake := range map[string]func(writer, c *testClient){
		"by a commit": func(_, c *testClient) { c.fsync(3, 1, 2) },
		"by a pull": func(writer, c *testClient) {
			writer.fsyncAndPush(3, 1, 2)
			must(c.t, c.Pull(c.t.Context(), 0))
		},
	} {
		t.Run("overtaken "+name, func(t *testing.T) {
			writer, c := writerAndColdReader(t, 8, Options{})
			release := c.holdReads()
			var readers sync.WaitGroup
			c.expectLater(&readers, 3, 1)
			eventually(t, "a fetch", func() bool { return len(c.spy.takeReads()) > 0 })
			c.spy.setOnRead(nil)
			overtake(writer, c)
			release()
			readers.Wait()
			c.expect(3, 1, 2)
		})
	}
}

// An inlinePagesRemote sends the changed pages with a graft when asked, as a server does.
type inlinePagesRemote struct {
	remote.Remote
	pages remote.Pagestore
}

func (g inlinePagesRemote) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	pulled, err := g.Remote.PullGraft(ctx, req)
	if err == nil && req.WithPages {
		_, err = g.pages.ReadPages(ctx, pulled.To, pulled.Data, func(p remote.Page) error {
			pulled.Pages = append(pulled.Pages, remote.Page{Index: p.Index, Data: slices.Clone(p.Data)})
			return nil
		})
	}
	return pulled, err
}

func TestAFollowerGetsPagesWithTheGraftWhileItReadsThem(t *testing.T) {
	writer, c := writerAndColdReader(t, 8, Options{})
	c.SetRemote(inlinePagesRemote{c.spy, c.spy.Remote})
	c.expect(3, 1, 1)
	for i, step := range []struct{ page, fetches int }{{3, 1}, {3, 0}, {5, 0}, {6, 1}} {
		c.spy.takeReads()
		version := byte(2 + i)
		writer.fsyncAndPush(step.page, 1, version)
		must(t, c.Pull(t.Context(), 0))
		c.expect(step.page, 1, version)
		if reads := c.spy.takeReads(); len(reads) != step.fetches {
			t.Errorf("step %d made %d fetches, want %d", i, len(reads), step.fetches)
		}
	}
}

func TestReadAheadGrowsOnSequentialReads(t *testing.T) {
	const pages, step = 1024, 8
	for _, down := range []bool{false, true} {
		_, c := writerAndColdReader(t, pages, Options{})
		for page := 0; page < pages; page += step {
			if down {
				c.expect(pages-step-page, step, 1)
			} else {
				c.expect(page, step, 1)
			}
		}
		var total, largest uint64
		reads := c.spy.takeReads()
		for _, read := range reads {
			total += read.GetCardinality()
			largest = max(largest, read.GetCardinality())
		}
		if total != pages || largest < 128 || len(reads) > 20 {
			t.Errorf("downwards %v: %d reads made %d fetches of %d pages in all, the largest of %d", down, pages/step, len(reads), total, largest)
		}
	}
}

func TestReadAheadStaysOffOnRandomReads(t *testing.T) {
	const pages, reads = 1024, 300
	_, c := writerAndColdReader(t, pages, Options{})
	for _, page := range rand.New(rand.NewPCG(1, 2)).Perm(pages)[:reads] {
		c.expect(page, 1, 1)
	}
	var total uint64
	for _, read := range c.spy.takeReads() {
		total += read.GetCardinality()
	}
	if total != reads {
		t.Errorf("%d random reads fetched %d pages", reads, total)
	}
}

func TestReadWaitsOutAShortOutage(t *testing.T) {
	_, c := writerAndColdReader(t, 2, Options{})
	var tries atomic.Int32
	c.spy.setOnRead(func() error {
		if tries.Add(1) < 3 {
			return graft.ErrUnavailable
		}
		return nil
	})
	c.expect(0, 1, 1)
	// The read has its page before the fetch ends.
	eventually(t, "synced", func() bool { return c.Status().State == Synced })
}

func TestMountFetchesNothingAndWritesNeedNoRemote(t *testing.T) {
	_, c := writerAndColdReader(t, 64, Options{})
	c.fsync(5, 2, 2)
	must(t, c.Truncate(32*graft.PageSize))
	must(t, c.Punch(8*graft.PageSize, 4*graft.PageSize))
	must(t, c.Commit(nil))
	must(t, c.Push(t.Context(), nil))
	if reads := c.spy.takeReads(); len(reads) > 0 {
		t.Errorf("fetched %v", reads)
	}
}
