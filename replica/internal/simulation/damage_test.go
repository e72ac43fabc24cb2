package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"

	"graft"
	"graft/replica"
	"graft/replica/internal/simdisk"
)

// clientWithVariedFiles returns a client with some of everything that a data directory can hold: cache
// files, pushed and unpushed pages, deleted log files, several tables in the
// index, and commits that only the log has.
func clientWithVariedFiles(w *world) *client {
	other := w.newClient(replica.Options{}, false)
	other.writeAndPush(regions[0])
	other.writeAndPush(regions[1])
	c := w.newClient(replica.Options{FileSize: 64 << 10}, false)
	c.readAll()
	c.writeAndPush(pages(0, 4))
	for _, z := range []region{pages(250, 2), pages(2, 2), pages(258, 1)} {
		c.restart()
		c.writeAndFsync(z)
		c.reclaim()
	}
	c.readAll()
	c.writeAndFsync(pages(4, 16))
	c.writeAndFsync(pages(4, 16))
	c.reclaim()
	for i := range int64(3) {
		c.writeAndFsync(pages(20+i, 1))
	}
	return c
}

// A corruption is a file's content after some damage.
type corruption struct {
	what    string
	content []byte
	cut     bool
}

func corruptions(w *world, content []byte) (all []corruption) {
	rng := w.random(uint64(len(content)))
	used := len(bytes.TrimRight(content, "\x00"))
	each := 2
	if long {
		each = 150
	}
	if used == 0 {
		return nil
	}
	// Headers, footers and seals are at the start and the end of a file.
	offsets := []int{rng.IntN(min(used, 40)), used - 1 - rng.IntN(min(used, 100))}
	for i := range each {
		offsets = append(offsets, []int{rng.IntN(used), used - 1 - rng.IntN(min(used, 400))}[i%2])
	}
	for i, at := range offsets {
		flipped := slices.Clone(content)
		flipped[at] ^= 1 << rng.IntN(8)
		all = append(all, corruption{fmt.Sprint("a flipped bit at ", at), flipped, false})
		if i%2 == 0 || long {
			all = append(all, corruption{fmt.Sprint("a cut at ", at), content[:at], true})
		}
	}
	return all
}

func TestDamageIsReportedOrRepaired(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		t.Run(fmt.Sprint("stopped=", stopped), func(t *testing.T) {
			counts := eventCounts{}
			runInWorld(t, 1, counts, func(w *world) {
				c := clientWithVariedFiles(w)
				if stopped {
					w.must("stop", c.shutdown())
				}
				disk := c.p.disk.AfterKill()
				files := disk.Files(dataDir)
				names := slices.Sorted(maps.Keys(files))
				for _, name := range names {
					for _, h := range corruptions(w, files[name]) {
						damaged := disk.AfterKill()
						w.must("damage", damaged.Damage(name, h.content))
						// A cut that removes the last seal looks the same as a power cut.
						torn := !stopped && h.cut && name == names[len(names)-1] && path.Ext(name) == ".log"
						w.logf("%s of %s", h.what, name)
						w.count(c.inspect(damaged, name, torn))
					}
				}
			})
			t.Log("\n", counts)
			for _, outcome := range []string{"unharmed", "repaired", "pages refused", "volume refused", "store refused"} {
				if counts[outcome] == 0 && (!stopped || outcome != "volume refused") {
					t.Errorf("no damage had the outcome %q", outcome)
				}
			}
		})
	}
}

// inspect opens a disk on which a file is damaged, checks the volume, and returns the outcome.
func (c *client) inspect(disk *simdisk.Disk, name string, torn bool) (outcome string) {
	if dir := path.Dir(name); path.Base(dir) == "index" {
		name = dir
	}
	wantNamed := func(err error) {
		if !strings.Contains(err.Error(), name) {
			c.failf("the error does not name %s: %v", name, err)
		}
	}
	store, err := replica.Open(replica.Options{Dir: dataDir, FS: disk, Manual: true})
	if err != nil {
		wantNamed(err)
		return "store refused"
	}
	defer store.Close()
	if len(store.Volumes()) != 1 {
		c.failf("the volume is gone")
		return "wrong"
	}
	v := store.Volumes()[0]
	if err := v.Err(); err != nil {
		wantNamed(err)
		return "volume refused"
	}
	v.SetRemote(c.p.connection)
	want := c.state()
	if i := slices.IndexFunc(c.states, func(s state) bool { return s.lsn == v.Status().LocalLSN }); torn && i >= 0 {
		want = c.states[i]
	}
	if got := v.Status().LocalLSN; got != want.lsn {
		c.failf("the volume is silently at commit %d, not %d", got, want.lsn)
	}

	outcome = "unharmed"
	got := make([]byte, graft.PageSize)
	for _, page := range slices.Sorted(maps.Keys(want.content.pages)) {
		switch _, err := v.ReadAt(got, page.Offset()); {
		case err != nil && !errors.Is(err, io.EOF):
			wantNamed(err)
			outcome = "pages refused"
			if !errors.Is(err, graft.ErrDamaged) {
				c.failf("the error is of another kind than damage: %v", err)
			}
		case !bytes.Equal(got, want.content.pages[page]):
			c.failf("wrong bytes in page %d", page)
		}
	}
	if outcome == "unharmed" && v.Status().FetchedBytes > 0 {
		outcome = "repaired"
	}
	return outcome
}
