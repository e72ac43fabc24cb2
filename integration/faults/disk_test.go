package faults

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	h "graft/integration/harness"
)

func TestFullDisk(t *testing.T) {
	t.Parallel()
	for name, room := range map[string]int64{"filled by the writer": 100 * h.MiB, "filled by another program": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first, content := coldMount(t, h.DirRemote(t))
			disk := h.SmallDisk(t, 400*h.MiB)
			c := h.NewClient(t, first.Remote)
			c.DataDir = disk + "/graft"
			m := c.NewMount(first.Remote, first.Volume, h.TempDir(t), "--sync", "off")
			content = change(t, m, content, 0, 'a')
			ballast := h.FillDisk(t, disk, room)

			var err error
			for err == nil && len(content) < 400*h.MiB {
				chunk := h.Random(uint64(len(content)), 4*h.MiB)
				if err = h.TryWriteAt(t, m.File, int64(len(content)), chunk); err == nil {
					content = append(content, chunk...)
				}
			}
			wantFailure(t, err, "No space left on device")
			h.DropCache(t, m.File)
			h.Must(t, h.Diff(h.ReadAt(t, m.File, 0, len(content)), content))

			h.Must(t, os.Remove(ballast))
			h.Must(t, os.Truncate(m.File, int64(len(content))))
			content = change(t, m, content, 1, 'b')
			m.Crash()
			m.WantEverywhere(content)
		})
	}
}

// copyOf returns a client whose data directory is a copy of a stopped one's.
func copyOf(t *testing.T, m *h.Mount) *h.Client {
	t.Helper()
	c := h.NewClient(t, m.Remote)
	h.Exec(t, "cp", "-a", "--sparse=always", m.Client.DataDir, c.DataDir)
	return c
}

func TestCopiedDataDirectoryConflicts(t *testing.T) {
	t.Parallel()
	for _, state := range []string{"synced", "unpushed", "in flight"} {
		t.Run(state, func(t *testing.T) {
			t.Parallel()
			m := mountWithSyncOff(t, h.ServerRemote(t))
			base := change(t, m, nil, 0, 'a')
			m.Push()
			if state != "synced" {
				base = change(t, m, base, 1, 'b')
			}
			if state == "in flight" {
				m.Remote.Stop()
				m.Fails(1, "push", "--timeout", "200ms")
			}
			m.Client.KillDaemon()
			if state == "in flight" {
				m.Remote.Restart()
			}
			c := copyOf(t, m)
			m.MountAgain()
			clone := c.NewMount(m.Remote, m.Volume, h.TempDir(t), "--sync", "off")

			theirs := change(t, m, base, 2, 't')
			ours := change(t, clone, base, 3, 'o')
			m.Push()
			clone.Fails(3, "push")
			m.WantEverywhere(theirs)
			clone.Do("resolve", "--fork", "clone")
			clone.Volume = "clone"
			clone.WantEverywhere(ours)
		})
	}
}

func TestRestoredDataDirectoryCatchesUp(t *testing.T) {
	t.Parallel()
	m := h.NewMount(t, h.DirRemote(t))
	content := change(t, m, nil, 0, 'a')
	m.Push()
	m.Client.StopDaemon()
	backup := copyOf(t, m)
	m.MountAgain()
	content = change(t, m, content, 1, 'b')
	m.Push()

	restored := backup.NewMount(m.Remote, m.Volume, h.TempDir(t))
	restored.WantEverywhere(change(t, restored, content, 2, 'c'))
}

// Each local file is damaged in turn, in a copy of a data directory that has
// fetched pages, pushed pages and unpushed pages.
func TestDamagedLocalFilesNeverGiveWrongBytes(t *testing.T) {
	t.Parallel()
	m, content := coldMount(t, h.DirRemote(t), "--sync", "off")
	h.WantFile(t, m.File, content)
	for page := range 10 {
		content = change(t, m, content, page*7, byte('a'+page))
		if page == 4 {
			m.Push()
		}
	}
	m.Remote.Stop()
	m.Client.StopDaemon()
	m.Remote.Restart()

	seed := h.Seed(t)
	files := h.Files(m.Client.DataDir)
	for _, path := range slices.Sorted(maps.Keys(files)) {
		name := strings.TrimPrefix(path, m.Client.DataDir+"/")
		if files[path].Size() == 0 || name == "daemon.log" {
			continue
		}
		for round := range h.Scale[uint64](2, 20) {
			t.Run(fmt.Sprint(name, ",", round), func(t *testing.T) {
				c := copyOf(t, m)
				damage(t, filepath.Join(c.DataDir, name), rand.New(h.Noise(seed+round)), round%2 == 1)
				wantRightBytesOrAnError(t, c, m.Volume, content)
			})
		}
	}
}

// damage flips a bit, or cuts the file, at a byte that is in use.
func damage(t *testing.T, path string, random *rand.Rand, cut bool) {
	data, err := os.ReadFile(path)
	h.Must(t, err)
	at := random.IntN(max(1, len(strings.TrimRight(string(data), "\x00"))))
	data[at] ^= 1 << random.IntN(8)
	if cut {
		data = data[:at]
	}
	t.Logf("at byte %d, cut: %v", at, cut)
	h.Must(t, os.WriteFile(path, data, 0o600))
}

func wantRightBytesOrAnError(t *testing.T, c *h.Client, volume string, want []byte) {
	path := h.TempDir(t)
	if r := c.Run("mount", volume, path, "--sync", "off"); r.Code != 0 {
		if r.Code != 1 || strings.Contains(r.Stderr, "goroutine ") || !strings.Contains(r.Stderr, c.DataDir) {
			t.Fatalf("want an error that names what is damaged: %v", r)
		}
		return
	}
	got, err := h.TryRead(t, path+"/data")
	if err != nil {
		wantFailure(t, err, "Input/output error")
		want = want[:len(got)]
		c.Fails(1, "verify", volume)
	}
	h.Must(t, h.Diff(got, want))
}

func TestVerifyRepairsTheLocalCopy(t *testing.T) {
	t.Parallel()
	m, content := coldMount(t, h.DirRemote(t))
	h.WantFile(t, m.File, content)
	m.Do("hydrate")
	m.Client.StopDaemon()
	marker := string(content[50*h.Page:][:64])
	hits := 0
	for path := range h.Files(m.Client.DataDir) {
		if at := strings.Index(string(h.ReadFile(t, path)), marker); at >= 0 {
			h.WriteAt(t, path, int64(at), []byte("damage"))
			hits++
		}
	}
	h.Equal(t, "files that hold the page", hits, 1)
	m.MountAgain()
	m.Do("verify")
	m.Remote.Stop()
	h.WantFile(t, m.File, content)
}
