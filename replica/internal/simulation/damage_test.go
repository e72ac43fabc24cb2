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

// weather gives a client some of everything that a data directory can hold: cache
// files, pushed and unpushed pages, deleted log files, several tables in the
// index, and commits that only the log has.
func weather(w *world) *client {
	other := w.newClient(replica.Options{}, false)
	other.publish(zones[0])
	other.publish(zones[1])
	c := w.newClient(replica.Options{FileSize: 64 << 10}, false)
	c.readAll()
	c.publish(pages(0, 4))
	for _, z := range []zone{pages(250, 2), pages(2, 2), pages(258, 1)} {
		c.restart()
		c.store(z)
		c.reclaim()
	}
	c.readAll()
	c.store(pages(4, 16))
	c.store(pages(4, 16))
	c.reclaim()
	for i := range int64(3) {
		c.store(pages(20+i, 1))
	}
	return c
}

// A harm is a file's content after some damage.
type harm struct {
	what    string
	content []byte
	cut     bool
}

func harms(w *world, content []byte) (all []harm) {
	rng, used, each := w.random(uint64(len(content))), len(bytes.TrimRight(content, "\x00")), 2
	if long {
		each = 150
	}
	if used == 0 {
		return nil
	}
	// What frames a file is at its start and its end.
	offsets := []int{rng.IntN(min(used, 40)), used - 1 - rng.IntN(min(used, 100))}
	for i := range each {
		offsets = append(offsets, []int{rng.IntN(used), used - 1 - rng.IntN(min(used, 400))}[i%2])
	}
	for i, at := range offsets {
		flipped := slices.Clone(content)
		flipped[at] ^= 1 << rng.IntN(8)
		all = append(all, harm{fmt.Sprint("a flipped bit at ", at), flipped, false})
		if i%2 == 0 || long {
			all = append(all, harm{fmt.Sprint("a cut at ", at), content[:at], true})
		}
	}
	return all
}

func TestDamageIsNamedOrMended(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		t.Run(fmt.Sprint("stopped=", stopped), func(t *testing.T) {
			counts := tally{}
			live(t, 1, counts, func(w *world) {
				c := weather(w)
				if stopped {
					w.must("stop", c.shut())
				}
				disk := c.p.disk.AfterKill()
				files := disk.Files(dataDir)
				names := slices.Sorted(maps.Keys(files))
				for _, name := range names {
					for _, h := range harms(w, files[name]) {
						damaged := disk.AfterKill()
						w.must("damage", damaged.Damage(name, h.content))
						// A cut that takes the last seal with it is what a power cut leaves.
						torn := !stopped && h.cut && name == names[len(names)-1] && path.Ext(name) == ".log"
						w.logf("%s of %s", h.what, name)
						w.count(c.inspect(damaged, name, torn))
					}
				}
			})
			t.Log("\n", counts)
			for _, outcome := range []string{"unharmed", "mended", "pages refused", "volume refused", "store refused"} {
				if counts[outcome] == 0 && (!stopped || outcome != "volume refused") {
					t.Errorf("no damage had the outcome %q", outcome)
				}
			}
		})
	}
}

// inspect opens a disk on which a file is damaged, and says how that went.
func (c *client) inspect(disk *simdisk.Disk, name string, torn bool) (outcome string) {
	if dir := path.Dir(name); path.Base(dir) == "index" {
		name = dir
	}
	names := func(err error) {
		if !strings.Contains(err.Error(), name) {
			c.failf("the error does not name %s: %v", name, err)
		}
	}
	store, err := replica.Open(replica.Options{Dir: dataDir, FS: disk, Manual: true})
	if err != nil {
		names(err)
		return "store refused"
	}
	defer store.Close()
	if len(store.Volumes()) != 1 {
		c.failf("the volume is gone")
		return "wrong"
	}
	v := store.Volumes()[0]
	if err := v.Err(); err != nil {
		names(err)
		return "volume refused"
	}
	v.SetRemote(c.p.wire)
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
			names(err)
			if outcome = "pages refused"; !errors.Is(err, graft.ErrDamaged) {
				c.failf("the error is of another kind than damage: %v", err)
			}
		case !bytes.Equal(got, want.content.pages[page]):
			c.failf("wrong bytes in page %d", page)
		}
	}
	if outcome == "unharmed" && v.Status().FetchedBytes > 0 {
		outcome = "mended"
	}
	return outcome
}
